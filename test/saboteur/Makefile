MODULES = table_thief hook_thief no_mprotect overcommit small_shm populate gvisor

override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)
