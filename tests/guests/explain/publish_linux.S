# A new thread publishes a word with no fence, and the first exits with 1 if it misses the word.
# publish_linux.*.json are replays of this code, so it must not change.
    .option norvc
    addi  s0, sp, -2048
    addi  s1, zero, 1
    lui   a0, 0x51          # CLONE_VM | FS | FILES | SIGHAND | THREAD | SYSVSEM
    addi  a0, a0, -0x100
    addi  a1, s0, -1024
    addi  a7, zero, 220     # clone
    ecall
    bnez  a0, 1f
    sw    s1, 0(s0)
    sw    s1, 64(s0)
    addi  t0, zero, 200
0:  addi  t0, t0, -1
    bnez  t0, 0b
    addi  a7, zero, 93      # exit
    ecall
1:  lw    t2, 64(s0)
    beqz  t2, 1b
    fence r, r
    lw    a0, 0(s0)
    xori  a0, a0, 1
    addi  a7, zero, 94      # exit_group
    ecall
