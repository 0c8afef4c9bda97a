EXTENSION = aset_alt
EXTVERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" extension.control)

MODULE_big = aset_alt
SOURCES := $(sort $(wildcard *.c)) $(sort $(shell find src -name '*.c'))
OBJS = $(SOURCES:.c=.o)
HEADERS = aset_alt.h
PGFILEDESC = "aset_alt - alternative memory-context allocator"

DATA = $(sort $(wildcard install/aset_alt--*.sql))

# PGXN wants versions of three parts.
DISTVERSION = $(EXTVERSION).0
DIST = aset_alt-$(DISTVERSION)
EXTRA_CLEAN = aset_alt.control META.json $(DIST).zip $(OBJS:.o=.d)

REGRESS = $(sort $(basename $(notdir $(wildcard sql/*.sql))))
REGRESS_OPTS = --encoding=UTF8

PG_CPPFLAGS = -I$(srcdir) -I$(srcdir)/src -DAA_VERSION='"$(EXTVERSION)"'
# The compiler writes down which headers each object needs.
PG_CPPFLAGS += -MMD -MP
# A short statement pays for each cold line of code that it touches, and
# link-time optimization makes one stretch of the layers' many small functions.
LTO ?= -flto=auto
PG_CFLAGS = -fvisibility=hidden $(LTO)
# The sorting is for AA_BULKY.
SHLIB_LINK = -ldl -lm -lrt -pthread -Wl,--sort-section=name

# The JIT must never inline these functions: they share private state.
override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

$(OBJS): Makefile extension.control
-include $(OBJS:.o=.d)

aset_alt.control: extension.control
	cp $< $@

META.json: META.json.in extension.control
	sed 's/@VERSION@/$(DISTVERSION)/' $< >$@

# The archive holds the last commit, not the working tree.
dist: META.json
	git archive --prefix=$(DIST)/ --add-file=META.json -o $(DIST).zip HEAD

# The root of an extension image, as CloudNativePG mounts it.
image-root: all
	$(if $(IMAGE_ROOT),,$(error set IMAGE_ROOT to a folder))
	install -D -m 755 -t '$(IMAGE_ROOT)/lib' $(shlib)
	install -D -m 644 -t '$(IMAGE_ROOT)/share/extension' aset_alt.control $(DATA)
	install -D -m 644 -t '$(IMAGE_ROOT)/licenses/aset_alt' LICENSE

bench:
	@bench/run

.PHONY: bench dist image-root
