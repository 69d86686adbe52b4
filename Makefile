GO ?= go
FUZZTIME ?= 1m
GOLANGCI_VERSION := v2.15.0

TOOLS := $(CURDIR)/.tools
GOLANGCI := $(TOOLS)/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint
# Runs a command with the fetched tools in reach.
WITH_TOOLS := scripts/with-tools

.PHONY: build test tools lint generate bench fuzz clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/gorsync ./cmd/gorsync

tools:
	@scripts/get-tools

test: tools
	$(WITH_TOOLS) $(GO) test -timeout 30m $(TESTFLAGS) ./...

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

fuzz: tools
	GO="$(GO)" $(WITH_TOOLS) scripts/fuzz $(FUZZTIME)

clean:
	rm -rf bin .tools
