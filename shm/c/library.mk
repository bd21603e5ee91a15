# Builds the C library with Cargo. For Makefiles two folders below the workspace's root.
ROOT := ../..
FIELDRING_PROFILE ?= release
CARGO_TARGET_DIR ?= $(ROOT)/target
BUILT := $(CARGO_TARGET_DIR)/$(FIELDRING_PROFILE:dev=debug)

.PHONY: library
library:
	cargo build --package fieldring-c --profile $(FIELDRING_PROFILE)
