# make            builds libfieldring, shared and static
# make install    copies what was built, the header and the pkg-config file under PREFIX
PREFIX ?= /usr/local
include library.mk

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' $(ROOT)/Cargo.toml)
LIB := $(DESTDIR)$(PREFIX)/lib

# It builds nothing, so that sudo leaves no files of root's in the build folder.
.PHONY: install
install:
	@test -f "$(BUILT)/libfieldring.so" || { echo "run make before make install" >&2; exit 1; }
	install -D -m 644 include/fieldring.h "$(DESTDIR)$(PREFIX)/include/fieldring.h"
	install -D -m 755 "$(BUILT)/libfieldring.so" "$(LIB)/libfieldring.so.1"
	install -m 644 "$(BUILT)/libfieldring.a" "$(LIB)/libfieldring.a"
	ln -sf libfieldring.so.1 "$(LIB)/libfieldring.so"
	install -d "$(LIB)/pkgconfig"
	sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@VERSION@|$(VERSION)|' fieldring.pc.in \
		> "$(LIB)/pkgconfig/fieldring.pc"
	if [ "$(LIB)" = /usr/local/lib ]; then ldconfig; fi
