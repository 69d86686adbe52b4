package ipc

import (
	"bytes"
	"errors"
	"io"
	"math"
	"reflect"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

type sample struct {
	Flag  bool
	Small int8
	Big   uint64
	Text  string
	Data  []byte
	Pair  [2]int32
	List  []sample
	Next  *sample
}

var full = sample{true, -128, math.MaxUint64, "\xff\x00", []byte{1}, [2]int32{-1, 2}, []sample{{Text: "in"}}, &sample{Big: 1}}

func TestValuesSurvive(t *testing.T) {
	var got sample
	if err := Unmarshal(Marshal(nil, &full), &got); err != nil || !reflect.DeepEqual(got, full) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestMalformedValues(t *testing.T) {
	whole, deep := Marshal(nil, &full), new(sample)
	for range maxDepth {
		deep = &sample{Next: deep}
	}
	bad := [][]byte{
		append(slices.Clone(whole), 0), Marshal(nil, deep),
		append([]byte{2}, whole[1:]...),                        // a truth value of 2
		slices.Concat(AppendInt([]byte{1}, 128), whole[3:]),    // too much for 8 bits
		AppendUint([]byte{0, 0, 0}, uint64(1<<40)),             // a text longer than the message
		AppendUint([]byte{0, 0, 0, 0, 0, 0, 0}, uint64(1<<40)), // and a list
	}
	for n := range whole {
		bad = append(bad, whole[:n])
	}
	for _, b := range bad {
		if err := Unmarshal(b, new(sample)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%x: %v", b, err)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(Marshal(nil, &full))
	f.Add(Marshal(nil, new(sample)))
	f.Fuzz(func(t *testing.T, b []byte) {
		var first, second sample
		if Unmarshal(b, &first) != nil {
			return
		}
		if err := Unmarshal(Marshal(nil, &first), &second); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v: %v", first, second, err)
		}
	})
}

func sockets(t *testing.T) (ends [2]*Socket) {
	pair, err := Pair()
	for i := 0; i < 2 && err == nil; i++ {
		ends[i], err = NewSocket(pair[i])
		t.Cleanup(func() { _ = ends[i].Close() }) // a test may have closed it
	}
	if err != nil {
		t.Fatal(err)
	}
	return ends
}

func TestLongMessageCarriesItsDescriptorsOnce(t *testing.T) {
	ends, body := sockets(t), bytes.Repeat([]byte("body"), 1<<20)
	sent := make(chan error)
	go func() { sent <- errors.Join(ends[0].Send([]byte("head"), body, []int{1, 2}), ends[0].Close()) }()
	head := make([]byte, 4)
	fds, err := ends[1].Receive(head, nil, nil)
	defer CloseAll(fds...)
	rest, readErr := io.ReadAll(ends[1])
	if err := errors.Join(err, readErr, <-sent); err != nil || len(fds) != 2 || string(head) != "head" || !bytes.Equal(rest, body) {
		t.Fatalf("got %q, %d bytes and %d descriptors: %v", head, len(rest), len(fds), err)
	}
	if flags, err := unix.FcntlInt(uintptr(fds[0]), unix.F_GETFD, 0); err != nil || flags != unix.FD_CLOEXEC {
		t.Errorf("a received descriptor would be inherited: %v", err)
	}
	if _, err := ends[1].Receive(head, nil, nil); !Gone(err) {
		t.Errorf("after the close: %v", err)
	}
}

func TestTooManyDescriptors(t *testing.T) {
	ends := sockets(t)
	if err := ends[0].Send([]byte{0}, nil, slices.Repeat([]int{2}, MaxFDs+1)); err != nil {
		t.Fatal(err)
	}
	fds, err := ends[1].Receive([]byte{0}, nil, nil)
	if CloseAll(fds...); !errors.Is(err, ErrDescriptors) {
		t.Errorf("got %d descriptors and %v", len(fds), err)
	}
}
