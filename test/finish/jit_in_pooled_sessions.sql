-- Six sessions that all fit without JIT get no error as LLVM's memory grows in each.
-- needs: llvmjit
-- conf: aset_alt.cluster_limit=200MB
-- work
\! echo "SELECT e->>'k', max((e->>'n')::bigint), sum(length(e::text)::numeric) FROM jsonb_array_elements('[{\"k\":1,\"n\":2}]') e GROUP BY 1" | PGOPTIONS='-c jit=on -c jit_above_cost=0 -c jit_inline_above_cost=0' pgbench -n -c 6 -t 90 -f - 2>&1 | grep -E 'processed|ERROR|FATAL'
