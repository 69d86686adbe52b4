GO ?= go
FUZZTIME ?= 1m
GOLANGCI_VERSION := v2.15.0
NFPM_VERSION := v2.48.0

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
MANDIR ?= $(PREFIX)/share/man
DOCDIR ?= $(PREFIX)/share/doc/gorsync
UNITDIR ?= $(PREFIX)/lib/systemd/system
BASHDIR ?= $(PREFIX)/share/bash-completion/completions
ZSHDIR ?= $(PREFIX)/share/zsh/site-functions
FISHDIR ?= $(PREFIX)/share/fish/vendor_completions.d

BINARY := bin/gorsync
ARCHES ?= amd64 arm64
KERNELS ?= abi1 abi2 abi3 abi4 abi5 abi6 no-landlock no-seccomp no-mounts no-chroot
VERSION := $(shell sed -n 's/^var Release = "\(.*\)"$$/\1/p' internal/options/version.go)
# Only this project's own repository counts, not one that it was unpacked in.
COMMIT ?= $(if $(wildcard .git),$(shell git describe --always --dirty --abbrev=12 --exclude='*'))
SOURCES := go.mod go.sum $(shell find cmd engine internal priv proto sandbox -type f)

TOOLS := $(CURDIR)/.tools
GOLANGCI := $(TOOLS)/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint
NFPM ?= $(TOOLS)/nfpm-$(NFPM_VERSION)/nfpm
# Runs a command with the fetched tools in reach.
WITH_TOOLS := scripts/with-tools

.PHONY: test-guards reach test-systems test-kernels test-layers test-race build install uninstall package test tools lint generate bench fuzz clean

# The binary depends on the source, the commit and the Go release, and on no folder or clock.
BUILD = CGO_ENABLED=0 $(GO) build -trimpath -buildvcs=false \
	-ldflags '-X gorsync/internal/options.stampedCommit=$(COMMIT)' -o $(BINARY) ./cmd/gorsync

build:
	$(BUILD)

# After `make`, `sudo make install` finds this up to date, and so needs no Go.
$(BINARY): $(SOURCES)
	$(BUILD)

DOCS := LICENSE $(wildcard README.md SECURITY.md docs/*.md)

install: $(BINARY)
	install -D -m 755 $(BINARY) "$(DESTDIR)$(BINDIR)/gorsync"
	install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man1" docs/man/gorsync.1
	install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man5" docs/man/gorsyncd.conf.5 docs/man/gorsync-protocol.5
	install -D -m 644 dist/completions/gorsync.bash "$(DESTDIR)$(BASHDIR)/gorsync"
	install -D -m 644 dist/completions/gorsync.zsh "$(DESTDIR)$(ZSHDIR)/_gorsync"
	install -D -m 644 dist/completions/gorsync.fish "$(DESTDIR)$(FISHDIR)/gorsync.fish"
	install -D -m 644 -t "$(DESTDIR)$(UNITDIR)" dist/systemd/gorsyncd.service dist/systemd/gorsyncd.socket
	sed -i 's|/usr/bin/gorsync|$(BINDIR)/gorsync|' "$(DESTDIR)$(UNITDIR)/gorsyncd.service"
	install -D -m 644 -t "$(DESTDIR)$(DOCDIR)/examples" dist/rsyncd.conf
	@for doc in $(DOCS); do install -D -m 644 $$doc "$(DESTDIR)$(DOCDIR)/$$doc" || exit; done

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/gorsync" "$(DESTDIR)$(MANDIR)/man1/gorsync.1" \
		"$(DESTDIR)$(MANDIR)/man5/gorsyncd.conf.5" "$(DESTDIR)$(MANDIR)/man5/gorsync-protocol.5" \
		"$(DESTDIR)$(BASHDIR)/gorsync" "$(DESTDIR)$(ZSHDIR)/_gorsync" "$(DESTDIR)$(FISHDIR)/gorsync.fish" \
		"$(DESTDIR)$(UNITDIR)/gorsyncd.service" "$(DESTDIR)$(UNITDIR)/gorsyncd.socket" \
		"$(DESTDIR)$(DOCDIR)/examples/rsyncd.conf"
	@for doc in $(DOCS); do rm -f "$(DESTDIR)$(DOCDIR)/$$doc" || exit; done
	@for dir in /examples /docs ""; do \
		[ ! -d "$(DESTDIR)$(DOCDIR)$$dir" ] || rmdir --ignore-fail-on-non-empty "$(DESTDIR)$(DOCDIR)$$dir" || exit; done

$(NFPM):
	GOBIN="$(@D)" $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

package: $(NFPM)
	MAKE="$(MAKE)" NFPM="$(NFPM)" scripts/package $(VERSION) $(ARCHES)

tools:
	@scripts/get-tools

# Go's cache of results cannot see the source of the gorsync that the end-to-end tests build, hence -count.
test: tools $(NFPM)
	PATH="$(dir $(NFPM)):$$PATH" $(WITH_TOOLS) $(GO) test -count=1 -timeout 30m $(TESTFLAGS) ./...

$(GOLANGCI):
	GOBIN="$(@D)" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

lint: tools $(GOLANGCI)
	@bad=$$(find . -name '.?*' -prune -o -name '*.go' -print0 | xargs -0 "$$($(GO) env GOROOT)/bin/gofmt" -l) && \
		if [ -n "$$bad" ]; then echo "gofmt would change:"; echo "$$bad"; exit 1; fi
	$(WITH_TOOLS) "$(GOLANGCI)" run ./...
	$(WITH_TOOLS) $(GO) vet ./...
	CGO_ENABLED=0 GOARCH=arm64 $(GO) vet ./...

generate: tools
	$(WITH_TOOLS) $(GO) generate ./...

bench: build tools
	$(WITH_TOOLS) $(GO) run ./tests/bench -gorsync bin/gorsync $(BENCHFLAGS)

# The end-to-end tests run a gorsync that has the race detector; the others have it themselves.
test-race: tools
	$(WITH_TOOLS) $(GO) test -timeout 1h -race $$($(GO) list ./... | grep -vx gorsync/tests)
	$(WITH_TOOLS) $(GO) test -count=1 -timeout 2h ./tests -race-build $(TESTFLAGS)

# Runs the end-to-end tests as on each of KERNELS: with an older Landlock, or without a layer.
test-layers: tools
	@for kernel in $(KERNELS); do echo "layers: $$kernel"; \
		$(WITH_TOOLS) $(GO) test -count=1 -timeout 1h ./tests -kernel=$$kernel $(TESTFLAGS) || exit; done

# Boots Debian's kernel under qemu. ARCHES may be amd64, arm64 or both.
test-kernels:
	GO="$(GO)" scripts/test-kernels $(ARCHES)

# Compares with rsync on real filesystems, in containers and under limits. SYSTEMS names some; see tests/systems.
test-systems: build tools
	CGO_ENABLED=0 $(WITH_TOOLS) $(GO) run ./tests/systems $(SYSTEMSFLAGS) $(SYSTEMS)

# Removes each guard behind SECURITY.md in turn, and fails unless its test notices. It needs root. GUARDS picks some by name.
test-guards: tools
	$(WITH_TOOLS) $(GO) run ./tests/guards -run '$(value GUARDS)' $(GUARDSFLAGS)

# Counts the lines that a peer can reach before the monitor locks itself.
reach:
	CGO_ENABLED=0 $(GO) run ./tests/reach $(REACHFLAGS)

fuzz: tools
	GO="$(GO)" $(WITH_TOOLS) scripts/fuzz $(FUZZTIME)

clean:
	rm -rf bin .tools
