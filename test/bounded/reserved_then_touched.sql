-- A library reserves address space and fills it later, as pyarrow's and polars' allocators do.
-- needs: plpython3u
-- conf: aset_alt.cluster_limit=400MB
-- expect: 53200.*cluster_limit
CREATE EXTENSION plpython3u;
-- work
DO $$
import mmap
MAP_NORESERVE = 0x4000
area = mmap.mmap(-1, 1000 << 20, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE)
for at in range(0, len(area), 4096):
    area[at] = 1
$$ LANGUAGE plpython3u;
