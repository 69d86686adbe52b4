#include "textflag.h"

// Instructions that the assembler lacks, by register number.
#define SADDW(m, n, d) WORD $(0x0e201000 | m<<16 | n<<5 | d)  // d.8H = n.8H + low bytes of m
#define SADDW2(m, n, d) WORD $(0x4e201000 | m<<16 | n<<5 | d) // d.8H = n.8H + high bytes of m
#define SXTL(n, d) WORD $(0x0f08a400 | n<<5 | d)              // d.8H = low bytes of n
#define MUL8H(m, n, d) WORD $(0x4e609c00 | m<<16 | n<<5 | d)  // d.8H = n.8H * m.8H

// func weakNEON(columns *[2][32]uint16, p *byte, count int)
TEXT ·weakNEON(SB), NOSPLIT, $0-24
	MOVD columns+0(FP), R0
	MOVD p+8(FP), R1
	MOVD count+16(FP), R2
	VMOVI $0, V0.B16
	VMOVI $0, V1.B16
	VMOVI $0, V2.B16
	VMOVI $0, V3.B16
	VMOVI $0, V4.B16
	VMOVI $0, V5.B16
	VMOVI $0, V6.B16
	VMOVI $0, V7.B16

loop:
	VLD1.P 32(R1), [V16.B16, V17.B16]
	SADDW(16, 0, 0)
	SADDW2(16, 1, 1)
	SADDW(17, 2, 2)
	SADDW2(17, 3, 3)
	VADD V0.H8, V4.H8, V4.H8
	VADD V1.H8, V5.H8, V5.H8
	VADD V2.H8, V6.H8, V6.H8
	VADD V3.H8, V7.H8, V7.H8
	SUBS $32, R2
	BNE  loop

	VST1.P [V0.H8, V1.H8, V2.H8, V3.H8], 64(R0)
	VST1   [V4.H8, V5.H8, V6.H8, V7.H8], (R0)
	RET

// PREFIX turns v into its prefix sums plus carry, and adds the total of v to
// carry. V19 is zero.
#define PREFIX(v, carry) \
	VEXT $14, v.B16, V19.B16, V4.B16; \
	VADD V4.H8, v.H8, v.H8; \
	VEXT $12, v.B16, V19.B16, V4.B16; \
	VADD V4.H8, v.H8, v.H8; \
	VEXT $8, v.B16, V19.B16, V4.B16; \
	VADD V4.H8, v.H8, v.H8; \
	VDUP v.H[7], V4.H8; \
	VADD carry.H8, v.H8, v.H8; \
	VADD V4.H8, carry.H8, carry.H8

// func rollNEON(sums *uint32, out, in *byte, count int, sum, n uint32)
//
// The low halves are the prefix sums of in - out, the high ones of low - n*out.
TEXT ·rollNEON(SB), NOSPLIT, $0-40
	MOVD  sums+0(FP), R0
	MOVD  out+8(FP), R1
	MOVD  in+16(FP), R2
	MOVD  count+24(FP), R3
	MOVWU sum+32(FP), R4
	VDUP  R4, V16.H8
	LSR   $16, R4
	VDUP  R4, V17.H8
	MOVWU n+36(FP), R4
	VDUP  R4, V18.H8
	VMOVI $0, V19.B16

loop:
	VLD1.P 8(R1), [V1.B8]
	VLD1.P 8(R2), [V0.B8]
	SXTL(1, 1)
	SXTL(0, 0)
	VSUB   V1.H8, V0.H8, V0.H8
	MUL8H(18, 1, 1)
	PREFIX(V0, V16)
	VSUB   V1.H8, V0.H8, V1.H8
	PREFIX(V1, V17)
	VST2.P [V0.H8, V1.H8], 32(R0)
	SUBS   $8, R3
	BNE    loop
	RET
