# The limits' decision, compiled apart from the rest of the extension.
MODULE_big = aset_alt_decision
OBJS = cases.o container.o decide.o share.o surplus.o turn.o
PG_CPPFLAGS = -I../.. -I../../src -DAA_ASSERTIONS
vpath %.c ../../src/limit

override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

$(OBJS): $(wildcard ../../*.h ../../src/*/*.h)
