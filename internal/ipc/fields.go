package ipc

import (
	"encoding/binary"
	"errors"
	"math"
)

// AppendUint appends v as a varint.
func AppendUint[T ~uint8 | ~uint16 | ~uint32 | ~uint64](b []byte, v T) []byte {
	return binary.AppendUvarint(b, uint64(v))
}

// AppendInt appends v as a signed varint.
func AppendInt[T ~int | ~int32 | ~int64](b []byte, v T) []byte {
	return binary.AppendVarint(b, int64(v))
}

// AppendBool appends v as one byte.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// AppendBytes appends v after its length.
func AppendBytes[T ~string | ~[]byte](b []byte, v T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(v))), v...)
}

// ErrMalformed means that a message is cut short or holds a value out of range.
var ErrMalformed = errors.New("malformed message")

// Fields reads what the Append functions wrote. After the first fault every
// method returns zero and Err reports it. Each byte is read once, so the
// memory may be shared with the writer.
type Fields struct {
	Rest []byte
	bad  bool
}

// Err returns ErrMalformed if any read failed.
func (f *Fields) Err() error {
	if f.bad {
		return ErrMalformed
	}
	return nil
}

// Fail marks the message as malformed.
func (f *Fields) Fail() { f.bad, f.Rest = true, nil }

// Uint reads a value of at most limit.
func (f *Fields) Uint(limit uint64) uint64 {
	v, n := binary.Uvarint(f.Rest)
	if n <= 0 || v > limit {
		f.Fail()
		return 0
	}
	f.Rest = f.Rest[n:]
	return v
}

// Uint8 reads a value that fits a byte.
func (f *Fields) Uint8() uint8 { return uint8(f.Uint(math.MaxUint8)) }

// Uint32 reads a value that fits 32 bits.
func (f *Fields) Uint32() uint32 { return uint32(f.Uint(math.MaxUint32)) }

// Bool reads a truth value.
func (f *Fields) Bool() bool { return f.Uint(1) == 1 }

// Int reads a signed value from low to high.
func (f *Fields) Int(low, high int64) int64 {
	v, n := binary.Varint(f.Rest)
	if n <= 0 || v < low || v > high {
		f.Fail()
		return 0
	}
	f.Rest = f.Rest[n:]
	return v
}

// Int64 reads any signed value.
func (f *Fields) Int64() int64 { return f.Int(math.MinInt64, math.MaxInt64) }

// Size reads a 64-bit value that is not negative.
func (f *Fields) Size() int64 { return f.Int(0, math.MaxInt64) }

// Count reads a 32-bit value that is not negative.
func (f *Fields) Count() int32 { return int32(f.Int(0, math.MaxInt32)) }

// Len reads the length of a list whose items take a byte or more each.
func (f *Fields) Len() int { return int(f.Uint(uint64(len(f.Rest)))) }

// Take returns the next n bytes in place.
func (f *Fields) Take(n int) []byte {
	if n > len(f.Rest) {
		f.Fail()
		return nil
	}
	b := f.Rest[:n:n]
	f.Rest = f.Rest[n:]
	return b
}

// Bytes returns a counted string in place.
func (f *Fields) Bytes() []byte { return f.Take(f.Len()) }

// Text returns a copy of a counted string.
func (f *Fields) Text() string { return string(f.Bytes()) }
