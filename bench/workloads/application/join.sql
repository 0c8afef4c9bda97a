SELECT count(*) FROM items a JOIN items b ON a.id = b.k WHERE a.s >= b.s AND a.id <= 100000 AND b.id <= 100000;
