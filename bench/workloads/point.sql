\set id random(1, 1000000 * :scale)
SELECT s FROM items WHERE id = :id;
