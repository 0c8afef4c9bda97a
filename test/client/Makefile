# Needs aset_alt installed first, for its header.
EXTENSION = aset_alt_client
MODULE_big = aset_alt_client
OBJS = neighbour.o example.o contracts.o bugs.o faults.o growth.o library.o hoard.o reserve.o
SHLIB_LINK = -pthread
DATA = aset_alt_client--1.0.sql

override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)
