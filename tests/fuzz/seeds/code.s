start:  li a0, 0x123456789abc   # a comment
        la a1, data
1:      lr.w.aq t0, (a1)
        sc.w.rl t1, t0, 0(a1)   // another
        bnez t1, 1b
        ld.aq x5, -8(sp)
        fence rw, w
        fcvt.w.d a0, fa0, rtz
        csrrwi zero, mstatus, 8
        lui a2, 0xfffff
        slli a2, a2, 63
        call 2f
2:      tail start
        .balign 8
data:   .dword start, -1
        .word 1
        .half 2
        .byte 3
        .zero 5
        .align 2
