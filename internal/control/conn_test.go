package control

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"strings"
	"testing"

	"gorsync/internal/ipc"
	"gorsync/internal/report"
)

// fill gives every field of v a value that is not zero, so that a field that cannot travel is noticed.
func fill(v reflect.Value, depth int) {
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(-3)
	case v.CanUint():
		v.SetUint(3)
	case kind == reflect.String:
		v.SetString("\xff")
	case kind == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), depth)
		}
	case depth == 4:
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), depth+1)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fallthrough
	default:
		fill(v.Index(0), depth+1)
	}
}

func samples() (all []any) {
	for kind := 0; blank(kind) != nil; kind++ {
		all = append(all, blank(kind))
		fill(reflect.ValueOf(all[kind]).Elem(), 0)
	}
	return all
}

func conns(t testing.TB, limit int64) (ends [2]*Conn) {
	pair, err := ipc.Pair()
	for i := 0; i < 2 && err == nil; i++ {
		ends[i], err = NewConn(pair[i], limit)
		t.Cleanup(func() { _ = ends[i].Close() }) // a test may have closed it
	}
	if err != nil {
		t.Fatal(err)
	}
	return ends
}

func TestEveryMessageSurvives(t *testing.T) {
	ends := conns(t, MaxFromChild)
	for _, m := range samples() {
		sendErr := ends[0].Send(m)
		if got, _, err := ends[1].Receive(nil); errors.Join(sendErr, err) != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%+v came back as %+v: %v %v", m, got, sendErr, err)
		}
	}
	if err := ends[0].Send(new(Op)); err == nil {
		t.Error("what is no message was sent")
	}
}

func TestOversizedMessageIsRefusedUnread(t *testing.T) {
	ends := conns(t, 100)
	if _, err := ends[0].sock.Write(binary.LittleEndian.AppendUint32([]byte{0}, 101)); err != nil {
		t.Fatal(err)
	}
	if _, _, err := ends[1].Receive(nil); err == nil || !strings.Contains(err.Error(), "over the limit") {
		t.Error(err)
	}
}

func TestLinesStopAtTheFirstFault(t *testing.T) {
	var got []string
	lines := Lines{append(ipc.AppendBytes([]byte{1}, "whole"), 1, 9, 'x')}
	if err := lines.Each(func(_ report.Kind, text []byte) { got = append(got, string(text)) }); err == nil || len(got) != 1 || got[0] != "whole" {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzMessage(f *testing.F) {
	for kind, m := range samples() {
		f.Add(byte(kind), ipc.Marshal(nil, m))
	}
	f.Fuzz(func(t *testing.T, kind byte, body []byte) {
		first, second := blank(int(kind)), blank(int(kind))
		if first == nil || ipc.Unmarshal(body, first) != nil {
			return
		}
		plain := ipc.Marshal(nil, first)
		if err := ipc.Unmarshal(plain, second); err != nil || len(plain) > len(body) || !bytes.Equal(plain, ipc.Marshal(nil, second)) {
			t.Errorf("%+v came back as %+v: %v", first, second, err)
		}
	})
}
