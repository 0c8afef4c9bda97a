# A session's held cursors go to disk when others need the room, and go on
# from where they were.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Spill;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_spill_node('aset_alt.cluster_limit = 64MB', 'aset_alt.spill = on');
my $admin = session($node);
my $rows = 3000;

# Each cursor has its options, and what moves it before the others need the room.
my %cursors = (
	before_first => ['SCROLL'],
	on_first => [ 'SCROLL', 'MOVE 1' ],
	in_middle => [ 'SCROLL', 'MOVE 1500' ],
	after_backward => [ 'SCROLL', 'MOVE 1500', 'MOVE BACKWARD 7' ],
	back_at_start => [ 'SCROLL', 'MOVE 5', 'MOVE BACKWARD 9' ],
	on_last => [ 'SCROLL', "MOVE $rows" ],
	past_last => [ 'SCROLL', 'MOVE ALL' ],
	back_from_end => [ 'SCROLL', 'MOVE ALL', 'MOVE BACKWARD 1' ],
	forward_only => [ 'NO SCROLL', 'MOVE 10' ]);

# Every cursor has been moved once before it was held, since one that cannot scroll
# then keeps only the rest of its rows.
sub holder
{
	my $s = session($node, @_);

	for my $name (sort keys %cursors)
	{
		my ($options, @moves) = @{ $cursors{$name} };

		$s->value($_) for 'BEGIN', "DECLARE $name $options CURSOR WITH HOLD FOR SELECT i, repeat('x', 1000) FROM generate_series(1, $rows) i",
		  (map { "$_ $name" } shift(@moves) // ()), 'COMMIT', map { "$_ $name" } @moves;
	}
	return $s;
}

sub read_on
{
	my ($s) = @_;
	my @scrolls = ('FETCH BACKWARD 2', 'FETCH 5', 'FETCH RELATIVE 0', 'FETCH LAST', 'FETCH ABSOLUTE 77', 'FETCH BACKWARD 1');

	return join "\n", map {
		my $name = $_;
		map { "$name $_: " . $s->value("$_ $name") =~ s/x+//gr } $cursors{$name}[0] eq 'SCROLL' ? @scrolls : ('FETCH 2', 'FETCH ABSOLUTE 2999')
	} sort keys %cursors;
}

sub files { return $admin->value('SELECT count(*) FROM pg_ls_tmpdir()'); }
sub needs_room { return session($node)->simple("SELECT client_churn(1, 55 * $MB)")->{sqlstate}; }

my $reference = holder('SET aset_alt.spill = off');
is(needs_room() . ' ' . files(), '53200 0', 'without spill, held cursors keep their memory');
my $expected = read_on($reference);
$reference->value('CLOSE ALL');

$admin->value('SELECT pg_advisory_lock(1)');
for my $state ('SELECT 1', 'BEGIN', 'SELECT pg_advisory_xact_lock(1)')
{
	my $s = holder();

	$s->send_simple($state);
	$state =~ /lock/ ? wait_until_blocked($admin, $s) : $s->receive;
	is(files(), 0, 'with it, they stay in memory while there is room');
	is(needs_room(), '', "and then give way, also in $state");
	cmp_ok(files(), '>=', keys(%cursors) - 1, 'by going to disk');
	$admin->value('SELECT pg_advisory_unlock(1)'), $s->receive if $state =~ /lock/;
	is(read_on($s), $expected, 'each goes on from where it was');
	$s->value('CLOSE ALL; COMMIT');
	is(files(), 0, 'and its file goes when it is closed');
}

my $s = holder("SET aset_alt.backend_limit = '40MB'");
is($s->simple("DO \$\$ DECLARE x text[]; BEGIN FOR i IN 1..20 LOOP x[i] := repeat('x', $MB + i); END LOOP; END \$\$")->{message}, '',
	"they give way to their own session's statement at backend_limit");
is(read_on($s), $expected, 'and go on from where they were');
$s->value('CLOSE ALL; SELECT aset_alt.trim()');

$s = holder("SET temp_file_limit = '1MB'");
is(needs_room() . ' ' . files(), '53200 0', 'a write that fails leaves no file');
like(slurp_file($node->logfile), qr/could not move cursor "\w+" to a temporary file\n.*53400/, 'and is logged');
is(read_on($s), $expected, 'the cursors are as they were, and their session gets no error');

no_session_ended($node);
no_crash($node);
done_testing();
