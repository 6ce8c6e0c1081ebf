//go:build !purego

#include "textflag.h"

// func forWrite(b []byte)
TEXT ·forWrite(SB), NOSPLIT, $0-24
	MOVQ b_base+0(FP), SI
	MOVQ b_len+8(FP), CX

line:
	// PREFETCHW (SI), which the assembler lacks.
	BYTE $0x0F; BYTE $0x0D; BYTE $0x0E
	ADDQ $64, SI
	SUBQ $64, CX
	JG   line
	RET
