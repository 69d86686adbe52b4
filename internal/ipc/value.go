package ipc

import (
	"bytes"
	"fmt"
	"math"
	"reflect"
)

// Both ends run the same binary, so a value needs no description of its type.
// encoding/json would damage names that are not UTF-8, and encoding/gob is not
// meant for hostile input.

// Marshal appends v. It takes booleans, integers, strings, and slices, arrays,
// pointers and structs of those. Any other type, or a field that is not
// exported, is a mistake in the program and panics.
func Marshal(b []byte, v any) []byte { return marshal(b, reflect.ValueOf(v).Elem()) }

func marshal(b []byte, v reflect.Value) []byte {
	if !v.CanInterface() {
		panic("ipc: a field of type " + v.Type().String() + " is not exported")
	}
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		return AppendBool(b, v.Bool())
	case v.CanInt():
		return AppendInt(b, v.Int())
	case v.CanUint():
		return AppendUint(b, v.Uint())
	case kind == reflect.String:
		return AppendBytes(b, v.String())
	case kind == reflect.Pointer:
		if b = AppendBool(b, !v.IsNil()); v.IsNil() {
			return b
		}
		return marshal(b, v.Elem())
	case kind == reflect.Struct:
		for i := range v.NumField() {
			b = marshal(b, v.Field(i))
		}
		return b
	case kind == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8:
		return AppendBytes(b, v.Bytes())
	case kind == reflect.Slice, kind == reflect.Array:
		if kind == reflect.Slice {
			b = AppendUint(b, uint64(v.Len()))
		}
		for i := range v.Len() {
			b = marshal(b, v.Index(i))
		}
		return b
	}
	panic("ipc: cannot send " + v.Type().String())
}

// maxDepth stops a recursive type from exhausting the stack.
const maxDepth = 32

// Unmarshal decodes all of b into the value that v points to. A list has no more
// items than b has bytes left, so memory stays in proportion to len(b).
func Unmarshal(b []byte, v any) error { return UnmarshalWithin(b, v, math.MaxInt64) }

// UnmarshalWithin is Unmarshal with a limit on the memory of all lists, in bytes.
// An item can take far more room there than in b.
func UnmarshalWithin(b []byte, v any, room int64) error {
	d := decoder{Fields{Rest: b}, room}
	d.value(reflect.ValueOf(v).Elem(), 0)
	if d.room < 0 {
		return fmt.Errorf("%w: its lists are over the limit of %d bytes", ErrMalformed, room)
	}
	if len(d.Rest) > 0 {
		d.Fail()
	}
	return d.Err()
}

type decoder struct {
	Fields
	room int64
}

func (d *decoder) value(v reflect.Value, depth int) {
	if depth++; depth > maxDepth {
		d.Fail()
	}
	switch kind := v.Kind(); {
	case d.bad:
	case kind == reflect.Bool:
		v.SetBool(d.Bool())
	case v.CanInt():
		high := int64(math.MaxInt64) >> (64 - v.Type().Bits())
		v.SetInt(d.Int(-high-1, high))
	case v.CanUint():
		v.SetUint(d.Uint(math.MaxUint64 >> (64 - v.Type().Bits())))
	case kind == reflect.String:
		v.SetString(d.Text())
	case kind == reflect.Pointer:
		if d.Bool() {
			v.Set(reflect.New(v.Type().Elem()))
			d.value(v.Elem(), depth)
		}
	case kind == reflect.Struct:
		for i := range v.NumField() {
			d.value(v.Field(i), depth)
		}
	case kind == reflect.Array:
		for i := range v.Len() {
			d.value(v.Index(i), depth)
		}
	case kind == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8:
		if b := d.Bytes(); len(b) > 0 {
			v.SetBytes(bytes.Clone(b))
		}
	case kind == reflect.Slice:
		n := d.Len()
		if d.room -= int64(n) * int64(v.Type().Elem().Size()); d.room < 0 {
			d.Fail()
			return
		}
		v.SetLen(0)
		v.Grow(n)
		for i := 0; i < n && !d.bad; i++ {
			v.SetLen(i + 1)
			v.Index(i).SetZero()
			d.value(v.Index(i), depth)
		}
	default:
		panic("ipc: cannot receive " + v.Type().String())
	}
}
