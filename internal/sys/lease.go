package sys

import (
	"time"

	"golang.org/x/sys/unix"
)

// leasePatience is several times the 45 seconds after which the kernel, by default, takes a lease away.
const leasePatience = 5 * time.Minute

// AwaitLease repeats open while another program holds a lease on the file, as Samba and the NFS server do.
// Files are opened with O_NONBLOCK, so that a FIFO put in their place cannot hang the run. Such an open
// asks the holder to let go, but fails where a plain one would wait.
func AwaitLease[File any](open func() (File, error)) (File, error) {
	for pause, waited := time.Millisecond, time.Duration(0); ; pause = min(2*pause, 50*time.Millisecond) {
		f, err := open()
		if err != unix.EWOULDBLOCK || waited > leasePatience {
			return f, err
		}
		time.Sleep(pause)
		waited += pause
	}
}
