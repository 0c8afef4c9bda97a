SELECT cardinality(array_agg(s)) FROM items WHERE id <= 60000;
