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
EXTRA_CLEAN += compile_commands.json $(wildcard test/*/*.o test/*/*/*.o test/*/*.so)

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

# The cluster tests load modules of their own, from test/*/Makefile.  These have
# bugs on purpose, so install them only into a server that is meant for tests:
#
#	sudo make install install-test-modules
#	make prove_installcheck [PROVE_TESTS=test/t/limits.pl] [PROVE_FLAGS=-j2]
#	sudo make uninstall-test-modules
#
# scripts/test does all this in a private copy of the server.
TEST_MODULES = $(dir $(wildcard test/*/Makefile))
PROVE_TESTS ?= test/t/*.pl
PG_PROVE_FLAGS += -I test/lib

install-test-modules uninstall-test-modules: %-test-modules:
	for folder in $(TEST_MODULES); do $(MAKE) -C $$folder PG_CONFIG='$(bindir)/pg_config' $* || exit; done

# One of the modules includes our header from where it is installed.
install-test-modules: $(filter install,$(MAKECMDGOALS))

prove_installcheck:
	$(if $(filter yes,$(enable_tap_tests)),,$(error this server was built without --enable-tap-tests; use scripts/test))
	$(if $(filter 0,$(shell id -u)),$(error PostgreSQL does not run as root; use another user, or scripts/test))
	$(if $(wildcard $(pkglibdir)/aset_alt_client$(DLSUFFIX)),,$(error run "make install install-test-modules" first))
	$(prove_installcheck)

# For clangd and clang-tidy.  It has only the flags that decide what the code
# means, since clang does not know all of gcc's others.  The server's headers
# count as the system's, so that nothing is reported in them.
ANALYSIS_FLAGS = $(filter -I% -D% -U% -std=%,$(CC) $(CFLAGS) $(CPPFLAGS)) -isystem $(includedir_server)

compile_commands.json:
	@quote() { printf '"%s"\n' "$$(printf %s "$$1" | sed 's/["\\]/\\&/g')"; }; \
	folder=$$(quote "$$PWD"); \
	flags=$$(for flag in cc $(ANALYSIS_FLAGS) -c; do quote "$$flag"; done | paste -sd,); \
	for file in $(SOURCES) $(wildcard test/*/*.c); do \
		printf '{"directory":%s,"file":"%s","arguments":[%s,"%s"]}\n' "$$folder" $$file "$$flags" $$file; \
	done | sed '1s/^/[/; $$!s/$$/,/; $$s/$$/]/' >$@

.PHONY: bench compile_commands.json dist image-root
.PHONY: install-test-modules prove_installcheck uninstall-test-modules
