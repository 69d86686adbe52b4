#include "textflag.h"

#define A AX
#define B BX
#define C CX
#define D DX

// Each step does first what does not depend on b, the result of the last one.

#define MD4F(a, b, c, d, k, s) \
	ADDL (k*4)(SI), a; \
	MOVL c, R8; \
	XORL d, R8; \
	ANDL b, R8; \
	XORL d, R8; \
	ADDL R8, a; \
	ROLL $s, a

// The majority is (c & d) + (b & (c ^ d)), as the two share no bit.
#define MD4G(a, b, c, d, k, s) \
	ADDL (k*4)(SI), a; \
	ADDL $0x5a827999, a; \
	MOVL c, R8; \
	MOVL c, R9; \
	ANDL d, R8; \
	XORL d, R9; \
	ADDL R8, a; \
	ANDL b, R9; \
	ADDL R9, a; \
	ROLL $s, a

#define MD4H(a, b, c, d, k, s) \
	ADDL (k*4)(SI), a; \
	ADDL $0x6ed9eba1, a; \
	MOVL c, R8; \
	XORL d, R8; \
	XORL b, R8; \
	ADDL R8, a; \
	ROLL $s, a

// func md4Blocks(state *[4]uint32, p []byte)
TEXT ·md4Blocks(SB), NOSPLIT, $0-32
	MOVQ state+0(FP), DI
	MOVQ p_base+8(FP), SI
	MOVQ p_len+16(FP), R15
	SHRQ $6, R15
	JZ   done
	MOVL 0(DI), A
	MOVL 4(DI), B
	MOVL 8(DI), C
	MOVL 12(DI), D

loop:
	MOVL A, R10
	MOVL B, R11
	MOVL C, R12
	MOVL D, R13
#include "md4_steps.h"
	ADDL R10, A
	ADDL R11, B
	ADDL R12, C
	ADDL R13, D
	ADDQ $64, SI
	DECQ R15
	JNZ  loop
	MOVL A, 0(DI)
	MOVL B, 4(DI)
	MOVL C, 8(DI)
	MOVL D, 12(DI)

done:
	RET
