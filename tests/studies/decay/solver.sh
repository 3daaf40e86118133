# A decay that "diverges" at high rates.
awk -v rate="$1" 'BEGIN { if (rate > 1.5) { print "the solver diverged" > "/dev/stderr"; exit 1 } printf "height %.8f\n", exp(-rate) }'
