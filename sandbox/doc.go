// Package sandbox confines a Linux process, in the manner of OpenBSD's unveil
// and pledge.
//
// A parent lists the reachable files in a [Ruleset], optionally prepares a root
// directory with [Detach] or [EmptyRoot], and passes those descriptors to a
// child. The child calls [Enter] before it reads anything it does not trust.
//
// A process that starts such children, and goes on to work for them, calls
// [Narrow] on itself each time that it needs less.
//
// The layers depend on each other. Landlock alone lets a process change the
// mode, owner, times and attributes of any file that it can name, and a
// [Pledge] alone lets it open any file. Neither takes back a descriptor that is
// already open, and only a changed root hides stat and readlink.
//
// Nothing here is best-effort unless its documentation says so: a layer that is
// asked for and missing is an error.
package sandbox
