# Hashes, formatting, substitution and floating point.
my %notes;
$notes{$_ % 5000} .= sprintf('%x', $_ * sin($_)) =~ s/f+/g/gr for 1 .. 400_000;
print scalar(keys %notes), ' ', length($notes{7}), "\n";
