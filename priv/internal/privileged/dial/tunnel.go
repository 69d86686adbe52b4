package dial

import (
	"encoding/base64"
	"net"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
)

// tunnel asks a web proxy, given as [USER:PASS@]HOST:PORT, for a connection. The
// request is sent from here, so that the proxy's password stays in the monitor.
func (d Dialer) tunnel(proxy, host string, port int) (int, error) {
	if strings.ContainsFunc(host, func(c rune) bool { return c <= ' ' || c == 0x7f }) {
		return -1, exit.Errorf(exit.SocketIO, "the host name %q cannot be sent to a proxy", host)
	}
	request := "CONNECT " + net.JoinHostPort(host, strconv.Itoa(port)) + " HTTP/1.0\r\n"
	if at := strings.LastIndexByte(proxy, '@'); at >= 0 {
		if !strings.Contains(proxy[:at], ":") {
			return -1, exit.Baref(exit.SocketIO, "invalid proxy specification: should be USER:PASS@HOST:PORT")
		}
		request += "Proxy-Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(proxy[:at])) + "\r\n"
		proxy = proxy[at+1:]
	}
	proxyHost, service, err := net.SplitHostPort(proxy)
	if err != nil {
		return -1, exit.Baref(exit.SocketIO, "invalid proxy specification: should be HOST:PORT")
	}
	d.debugf(1, "connection via http proxy %s port %s", proxyHost, service)
	fd, err := d.connect(proxyHost, service)
	if err != nil {
		return -1, err
	}
	if err = unix.SetNonblock(fd, false); err == nil {
		_, err = unix.Write(fd, []byte(request+"\r\n"))
	}
	if err != nil {
		ipc.CloseAll(fd)
		return -1, exit.Errorf(exit.SocketIO, "failed to write to proxy: %s", exit.Reason(err))
	}
	return fd, nil
}
