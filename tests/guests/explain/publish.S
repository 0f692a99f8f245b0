# Hart 0 publishes a word with no fence, and hart 1 exits with 1 if it misses the word.
# publish.json is a replay of this code, so it must not change.
    .option norvc
    csrr  a0, mhartid
    auipc s0, 1
    addi  t1, zero, 1
    bnez  a0, 2f
    sw    t1, -4(s0)
    sw    t1, 60(s0)
1:  wfi
    j     1b
2:  lw    t2, 60(s0)
    beqz  t2, 2b
    fence r, r
    lw    t2, -4(s0)
    lui   t3, 0x5
    addi  t3, t3, 0x555
    bnez  t2, 3f
    lui   t3, 0x13
    addi  t3, t3, 0x333
3:  lui   t4, 0x100
    sw    t3, 0(t4)
    j     1b
