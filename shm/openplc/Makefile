# make v3 OPENPLC=DIR   puts the hardware layer into the OpenPLC v3 checkout in DIR
# make v4 OPENPLC=DIR   builds DIR/libfieldring_plugin.so for the OpenPLC v4 checkout in DIR
.PHONY: usage v3 v4
usage:
	@sed -n 's/^# make/make/p' Makefile

include ../c/library.mk

CFLAGS ?= -O2 -Wall -Wextra
CORE := $(OPENPLC)/webserver/core
DRIVERS := $(OPENPLC)/core/src/drivers
USED := error_message $(addprefix image_,open_tables close window read publish news)
need = @test -f "$(1)" || { echo "$(1) is missing: set OPENPLC to the full path of a $@ checkout" >&2; exit 1; }

# The runtime links every object file in its core folder, so its build needs no change.
v3: library
	$(call need,$(CORE)/ladder.h)
	$(LD) -r --gc-sections $(USED:%=-u fieldring_%) -o "$(CORE)/fieldring.o" "$(BUILT)/libfieldring.a"
	cp ../c/include/fieldring.h fieldring_windows.h "$(CORE)"
	cp --backup=numbered v3_hardware_layer.cpp "$(CORE)/hardware_layer.cpp"

v4: library
	$(call need,$(DRIVERS)/plugin_types.h)
	$(CC) $(CFLAGS) -shared -fPIC -I ../c/include -I "$(DRIVERS)" v4_plugin.c "$(BUILT)/libfieldring.a" \
		-Wl,--exclude-libs,ALL,--gc-sections,-z,nodelete -lpthread -ldl -lm -o "$(OPENPLC)/libfieldring_plugin.so"
