# A kernel's table of 600 symbols, each of type T and named "a". Token n stands for the byte n.
    .data
    .quad 600
    .rept 600
    .byte 2, 'T', 'a'
    .endr
    .balign 8
    .word 0, 768, 1536
    .balign 8
    .byte 1, 0
    .set n, 1
    .rept 255
    .byte n, 0
    .set n, n + 1
    .endr
    .set n, 0
    .rept 256
    .half 2 * n
    .set n, n + 1
    .endr
    .rept 600
    .word 4 * n
    .set n, n + 1
    .endr
    .quad 0xffffffff80000000
