# scripts/package runs nfpm beside root/, into which it has run `make install`.
# There are no maintainer scripts: installing enables and starts nothing.
name: gorsync
version: ${VERSION}
arch: ${ARCH}
platform: linux
section: net
priority: optional
maintainer: The gorsync authors
license: ISC
description: |
  rsync-compatible file copier that confines itself
  gorsync takes rsync's options and speaks its protocol. It reads the peer and
  touches files in separate processes, each held by Landlock and seccomp.
  It installs beside rsync.
suggests:
  - openssh-client
contents:
  - src: root/usr
    type: tree
    dst: /usr
rpm:
  buildhost: localhost
  group: Applications/Internet
