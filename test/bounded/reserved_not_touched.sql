-- A library maps a buffer and uses little of it, as OpenBLAS and a JVM do.
-- needs: plpython3u
-- conf: aset_alt.cluster_limit=100MB
CREATE EXTENSION plpython3u;
-- work
DO $$
import mmap
area = mmap.mmap(-1, 128 << 20, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
area[0] = 1
$$ LANGUAGE plpython3u;
