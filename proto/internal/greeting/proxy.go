package greeting

import (
	"encoding/binary"
	"io"
	"net/netip"
	"strconv"
	"strings"
)

const (
	textHeader   = "PROXY "
	binaryHeader = "\r\n\r\n\x00\r\nQUIT\n"

	maxTextHeader   = 107
	maxBinaryBody   = 216
	maxTunnelLine   = 8 << 10
	maxTunnelFields = 256
)

// Source reads a PROXY protocol header of either version, and returns the
// client's address. That is empty if the header says to keep the socket's own.
func Source(r io.ByteReader) (string, error) {
	first, err := r.ReadByte()
	if err != nil {
		return "", err
	}
	signature, read := textHeader, textSource
	if first == binaryHeader[0] {
		signature, read = binaryHeader, binarySource
	}
	for i, c := 1, first; c == signature[i-1]; i++ {
		if i == len(signature) {
			return read(r)
		}
		if c, err = r.ReadByte(); err != nil {
			return "", err
		}
	}
	return "", malformed("PROXY header: the connection starts with something else")
}

func textSource(r io.ByteReader) (string, error) {
	line, err := Line(r, maxTextHeader-len(textHeader)-1)
	if err != nil || strings.HasPrefix(line, "UNKNOWN") {
		return "", err
	}
	if words := strings.Split(line, " "); len(words) == 5 &&
		isAddress(words[0], words[1]) && isAddress(words[0], words[2]) && isPort(words[3]) && isPort(words[4]) {
		return netip.MustParseAddr(words[1]).Unmap().String(), nil
	}
	return "", malformed("PROXY header: %q", line)
}

func isAddress(family, text string) bool {
	addr, err := netip.ParseAddr(text)
	return err == nil && addr.Zone() == "" && (family == "TCP4" && addr.Is4() || family == "TCP6" && addr.Is6())
}

func isPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return err == nil && port != 0
}

func binarySource(r io.ByteReader) (string, error) {
	const (
		local, proxied = 0x20, 0x21
		tcp4, tcp6     = 0x11, 0x21
	)
	head, err := Bytes(r, 4)
	if err != nil {
		return "", err
	}
	command, family, size := head[0], head[1], int(binary.BigEndian.Uint16(head[2:]))
	if command != local && command != proxied || size > maxBinaryBody {
		return "", malformed("PROXY header: command %#x with %d bytes", command, size)
	}
	body, err := Bytes(r, size)
	if err != nil || command == local || family != tcp4 && family != tcp6 {
		return "", err
	}
	width := 4
	if family == tcp6 {
		width = 16
	}
	if size != 2*width+4 {
		return "", malformed("PROXY header: %d bytes for two addresses of %d and their ports", size, width)
	}
	addr, _ := netip.AddrFromSlice(body[:width])
	return addr.Unmap().String(), nil
}

// Bytes reads n bytes. The caller has bounded n.
func Bytes(r io.ByteReader, n int) (b []byte, err error) {
	b = make([]byte, n)
	for i := 0; i < n && err == nil; i++ {
		b[i], err = r.ReadByte()
	}
	return b, err
}

// Tunnel reads a web proxy's reply to CONNECT. It returns the first line, and whether that grants the tunnel.
func Tunnel(r io.ByteReader) (status string, granted bool, err error) {
	if status, err = Line(r, maxTunnelLine); err != nil {
		return "", false, err
	}
	if words := strings.Fields(status); len(words) < 2 || !strings.HasPrefix(status, "HTTP/") || words[1][0] != '2' {
		return status, false, nil
	}
	for range maxTunnelFields {
		if field, err := Line(r, maxTunnelLine); err != nil || field == "" {
			return status, err == nil, err
		}
	}
	return status, false, malformed("reply: it has over %d header lines", maxTunnelFields)
}
