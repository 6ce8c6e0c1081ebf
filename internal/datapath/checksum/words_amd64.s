//go:build !purego

#include "textflag.h"

// Each 64-bit lane is added whole, wrapping, to one accumulator, and its upper
// half to another. The sum of the lower halves follows from those two at the
// end, so 32 bytes cost three operations and no carry is ever lost.
#define ACCUMULATE(v, whole, upper) \
	VPADDQ v, whole, whole; \
	VPSRLQ $32, v, v;       \
	VPADDQ v, upper, upper

// Packets lie one after another, in a send buffer and in receive frames, and
// were written by another core. The CPU's own prefetcher stops at each page
// and at the gap between frames. A prefetch of an unmapped address is ignored.
#define LOOK_AHEAD \
	PREFETCHT0 4096(SI); \
	PREFETCHT0 4160(SI)

#define CLEAR \
	VPXOR Y0, Y0, Y0; \
	VPXOR Y1, Y1, Y1; \
	VPXOR Y2, Y2, Y2; \
	VPXOR Y3, Y3, Y3

// FINISH takes the input's last 32 bytes in Y4, of which the last CX are not
// yet summed, and leaves the total in AX.
#define FINISH \
	LEAQ         tailMask<>(SB), AX; \
	VPAND        (AX)(CX*1), Y4, Y4; \
	ACCUMULATE(Y4, Y0, Y1);          \
	VPADDQ       Y2, Y0, Y0;         \
	VPADDQ       Y3, Y1, Y1;         \
	VPSLLQ       $32, Y1, Y2;        \
	VPSUBQ       Y2, Y0, Y0;         \
	VPADDQ       Y1, Y0, Y0;         \
	VEXTRACTI128 $1, Y0, X1;         \
	VPADDQ       X1, X0, X0;         \
	VPSRLDQ      $8, X0, X1;         \
	VPADDQ       X1, X0, X0;         \
	VMOVQ        X0, AX;             \
	VZEROUPPER

// 32 bytes of zeros, then 32 of ones.
DATA tailMask<>+32(SB)/8, $-1
DATA tailMask<>+40(SB)/8, $-1
DATA tailMask<>+48(SB)/8, $-1
DATA tailMask<>+56(SB)/8, $-1
GLOBL tailMask<>(SB), RODATA|NOPTR, $64

// func sumAVX2(src *byte, n int) uint64
TEXT ·sumAVX2(SB), NOSPLIT, $0-24
	MOVQ src+0(FP), SI
	MOVQ n+8(FP), CX
	CLEAR
	JMP  more128

by128:
	LOOK_AHEAD
	VMOVDQU (SI), Y4
	VMOVDQU 32(SI), Y5
	VMOVDQU 64(SI), Y6
	VMOVDQU 96(SI), Y7
	ACCUMULATE(Y4, Y0, Y1)
	ACCUMULATE(Y5, Y2, Y3)
	ACCUMULATE(Y6, Y0, Y1)
	ACCUMULATE(Y7, Y2, Y3)
	ADDQ    $128, SI
	SUBQ    $128, CX

more128:
	CMPQ CX, $128
	JAE  by128
	JMP  more32

by32:
	VMOVDQU (SI), Y4
	ACCUMULATE(Y4, Y2, Y3)
	ADDQ    $32, SI
	SUBQ    $32, CX

more32:
	CMPQ CX, $32
	JA   by32

	VMOVDQU -32(SI)(CX*1), Y4
	FINISH
	MOVQ    AX, ret+16(FP)
	RET

// func copyAVX2(dst, src *byte, n int) uint64
TEXT ·copyAVX2(SB), NOSPLIT, $0-32
	MOVQ dst+0(FP), DI
	MOVQ src+8(FP), SI
	MOVQ n+16(FP), CX
	CLEAR
	JMP  more128

by128:
	LOOK_AHEAD
	VMOVDQU (SI), Y4
	VMOVDQU 32(SI), Y5
	VMOVDQU 64(SI), Y6
	VMOVDQU 96(SI), Y7
	VMOVDQU Y4, (DI)
	VMOVDQU Y5, 32(DI)
	VMOVDQU Y6, 64(DI)
	VMOVDQU Y7, 96(DI)
	ACCUMULATE(Y4, Y0, Y1)
	ACCUMULATE(Y5, Y2, Y3)
	ACCUMULATE(Y6, Y0, Y1)
	ACCUMULATE(Y7, Y2, Y3)
	ADDQ    $128, SI
	ADDQ    $128, DI
	SUBQ    $128, CX

more128:
	CMPQ CX, $128
	JAE  by128
	JMP  more32

by32:
	VMOVDQU (SI), Y4
	VMOVDQU Y4, (DI)
	ACCUMULATE(Y4, Y2, Y3)
	ADDQ    $32, SI
	ADDQ    $32, DI
	SUBQ    $32, CX

more32:
	CMPQ CX, $32
	JA   by32

	VMOVDQU -32(SI)(CX*1), Y4
	VMOVDQU Y4, -32(DI)(CX*1)
	FINISH
	MOVQ    AX, ret+24(FP)
	RET
