#include "textflag.h"

// Both halves of the weak sum count modulo 65536, so 16-bit lanes may wrap.

// func weakAVX2(p *byte, count int) uint32
//
// Y0 sums the bytes, Y1 sums Y0 as it was before each step of 64 bytes, and Y2
// sums the bytes by their weight within a step.
TEXT ·weakAVX2(SB), NOSPLIT, $0-20
	MOVQ         p+0(FP), SI
	MOVQ         count+8(FP), CX
	VMOVDQU      ·weakWeights+0(SB), Y8
	VMOVDQU      ·weakWeights+32(SB), Y9
	VPBROADCASTB ·weakWeights+63(SB), Y10
	VPXOR        Y0, Y0, Y0
	VPXOR        Y1, Y1, Y1
	VPXOR        Y2, Y2, Y2

loop:
	VMOVDQU    (SI), Y3
	VMOVDQU    32(SI), Y4
	VPADDW     Y0, Y1, Y1
	VPMADDUBSW Y3, Y10, Y5
	VPMADDUBSW Y4, Y10, Y6
	VPMADDUBSW Y3, Y8, Y3
	VPMADDUBSW Y4, Y9, Y4
	VPADDW     Y5, Y6, Y5
	VPADDW     Y3, Y4, Y3
	VPADDW     Y5, Y0, Y0
	VPADDW     Y3, Y2, Y2
	ADDQ       $64, SI
	SUBQ       $64, CX
	JNZ        loop

	VPSLLW       $6, Y1, Y1
	VPADDW       Y2, Y1, Y1
	VPHADDW      Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPADDW       X1, X0, X0
	VPHADDW      X0, X0, X0
	VPHADDW      X0, X0, X0
	VMOVD        X0, AX
	MOVL         AX, ret+16(FP)
	VZEROUPPER
	RET

// Rolling is two prefix sums: the low halves are that of in - out, and the high
// halves that of low - n*out. PREFIX turns v into its prefix sums plus carry,
// and adds the total of v to carry.

#define PREFIX256(v, carry) \
	VPSLLQ     $16, v, Y4; \
	VPADDW     Y4, v, v; \
	VPSLLQ     $32, v, Y4; \
	VPADDW     Y4, v, v; \
	VPSHUFB    Y11, v, Y4; \
	VPADDW     Y4, v, v; \
	VPSHUFB    Y12, v, Y4; \
	VPERM2I128 $0x08, Y4, Y4, Y5; \
	VPADDW     carry, v, v; \
	VPADDW     Y5, v, v; \
	VPERM2I128 $0x01, Y4, Y4, Y5; \
	VPADDW     Y4, Y5, Y5; \
	VPADDW     Y5, carry, carry

// func rollAVX2(sums *uint32, out, in *byte, count int, sum, n uint32)
TEXT ·rollAVX2(SB), NOSPLIT, $0-40
	MOVQ         sums+0(FP), DI
	MOVQ         out+8(FP), SI
	MOVQ         in+16(FP), DX
	MOVQ         count+24(FP), CX
	MOVL         sum+32(FP), AX
	VMOVD        AX, X8
	VPSRLD       $16, X8, X9
	VPBROADCASTW X8, Y8
	VPBROADCASTW X9, Y9
	MOVL         n+36(FP), AX
	VMOVD        AX, X10
	VPBROADCASTW X10, Y10

	// In each half, Y11 copies word 3 to the upper four, and Y12 word 7 to all.
	MOVQ         $-1, AX
	VMOVQ        AX, X11
	MOVQ         $0x0706070607060706, AX
	VPINSRQ      $1, AX, X11, X11
	VINSERTI128  $1, X11, Y11, Y11
	MOVL         $0x0f0e, AX
	VMOVD        AX, X12
	VPBROADCASTW X12, Y12
	XORL         AX, AX

loop:
	VPMOVSXBW    (SI)(AX*1), Y1
	VPMOVSXBW    (DX)(AX*1), Y0
	VPSUBW       Y1, Y0, Y0
	VPMULLW      Y10, Y1, Y1
	PREFIX256(Y0, Y8)
	VPSUBW       Y1, Y0, Y1
	PREFIX256(Y1, Y9)
	VPUNPCKLWD   Y1, Y0, Y2
	VPUNPCKHWD   Y1, Y0, Y3
	VMOVDQU      X2, (DI)(AX*4)
	VMOVDQU      X3, 16(DI)(AX*4)
	VEXTRACTI128 $1, Y2, 32(DI)(AX*4)
	VEXTRACTI128 $1, Y3, 48(DI)(AX*4)
	ADDQ         $16, AX
	CMPQ         AX, CX
	JB           loop
	VZEROUPPER
	RET

#define PREFIX512(v, carry) \
	VPSLLQ   $16, v, Z4; \
	VPADDW   Z4, v, v; \
	VPSLLQ   $32, v, Z4; \
	VPADDW   Z4, v, v; \
	VPERMW   v, Z11, Z4; \
	VPADDW   Z4, v, K1, v; \
	VPERMW   v, Z12, Z4; \
	VPADDW   Z4, v, K2, v; \
	VPERMW   v, Z13, Z4; \
	VPADDW   Z4, v, K3, v; \
	VPERMW   v, Z7, Z4; \
	VPADDW   carry, v, v; \
	VPADDW   Z4, carry, carry

// func rollAVX512(sums *uint32, out, in *byte, count int, sum, n uint32)
TEXT ·rollAVX512(SB), NOSPLIT, $0-40
	MOVQ         sums+0(FP), DI
	MOVQ         out+8(FP), SI
	MOVQ         in+16(FP), DX
	MOVQ         count+24(FP), CX
	MOVL         sum+32(FP), AX
	VPBROADCASTW AX, Z8
	SHRL         $16, AX
	VPBROADCASTW AX, Z9
	MOVL         n+36(FP), AX
	VPBROADCASTW AX, Z10
	VMOVDQU16    ·rollIndexes+0(SB), Z11
	VMOVDQU16    ·rollIndexes+64(SB), Z12
	VMOVDQU16    ·rollIndexes+128(SB), Z13
	VMOVDQU16    ·rollIndexes+192(SB), Z14
	VMOVDQU16    ·rollIndexes+256(SB), Z6
	MOVL         $31, AX
	VPBROADCASTW AX, Z7
	MOVL         $0xf0f0f0f0, AX
	KMOVD        AX, K1
	MOVL         $0xff00ff00, AX
	KMOVD        AX, K2
	MOVL         $0xffff0000, AX
	KMOVD        AX, K3
	XORL         AX, AX

loop:
	VPMOVSXBW (SI)(AX*1), Z1
	VPMOVSXBW (DX)(AX*1), Z0
	VPSUBW    Z1, Z0, Z0
	VPMULLW   Z10, Z1, Z1
	PREFIX512(Z0, Z8)
	VPSUBW    Z1, Z0, Z1
	PREFIX512(Z1, Z9)
	VMOVDQA64 Z0, Z2
	VPERMT2W  Z1, Z14, Z2
	VPERMT2W  Z1, Z6, Z0
	VMOVDQU32 Z2, (DI)(AX*4)
	VMOVDQU32 Z0, 64(DI)(AX*4)
	ADDQ      $32, AX
	CMPQ      AX, CX
	JB        loop
	VZEROUPPER
	RET

// func markAVX2(marks *uint64, sums, words *uint32, count int, shift, multiplier uint32)
TEXT ·markAVX2(SB), NOSPLIT, $0-40
	MOVQ         marks+0(FP), DI
	MOVQ         sums+8(FP), SI
	MOVQ         words+16(FP), DX
	MOVQ         count+24(FP), CX
	MOVL         shift+32(FP), AX
	VMOVD        AX, X8
	VPBROADCASTD X8, Y8
	MOVL         multiplier+36(FP), AX
	VMOVD        AX, X9
	VPBROADCASTD X9, Y9
	VPCMPEQD     Y10, Y10, Y10
	VPSRLD       $27, Y10, Y10

loop:
	VMOVDQU    (SI), Y0
	VPMULLD    Y9, Y0, Y1
	VPSRLVD    Y8, Y1, Y1
	VPCMPEQD   Y2, Y2, Y2
	VPXOR      Y3, Y3, Y3
	VPGATHERDD Y2, (DX)(Y1*4), Y3

	// Shift each of the two bits into the sign.
	VPSRLD    $16, Y0, Y1
	VPANDN    Y10, Y0, Y0
	VPANDN    Y10, Y1, Y1
	VPSLLVD   Y0, Y3, Y0
	VPSLLVD   Y1, Y3, Y1
	VPAND     Y0, Y1, Y0
	VMOVMSKPS Y0, AX
	MOVB      AX, (DI)
	INCQ      DI
	ADDQ      $32, SI
	SUBQ      $8, CX
	JNZ       loop
	VZEROUPPER
	RET

// func markAVX512(marks *uint64, sums, words *uint32, count int, shift, multiplier uint32)
TEXT ·markAVX512(SB), NOSPLIT, $0-40
	MOVQ         marks+0(FP), DI
	MOVQ         sums+8(FP), SI
	MOVQ         words+16(FP), DX
	MOVQ         count+24(FP), CX
	MOVL         shift+32(FP), AX
	VPBROADCASTD AX, Z8
	MOVL         multiplier+36(FP), AX
	VPBROADCASTD AX, Z9
	MOVL         $1, AX
	VPBROADCASTD AX, Z10

loop:
	VMOVDQU32  (SI), Z0
	VPMULLD    Z9, Z0, Z1
	VPSRLVD    Z8, Z1, Z1
	KXNORW     K0, K0, K1
	VPXORD     Z3, Z3, Z3
	VPGATHERDD (DX)(Z1*4), K1, Z3
	VPSRLD     $16, Z0, Z1
	VPRORVD    Z0, Z3, Z0
	VPRORVD    Z1, Z3, Z1
	VPANDD     Z0, Z1, Z0
	VPTESTMD   Z10, Z0, K2
	KMOVW      K2, (DI)
	ADDQ       $2, DI
	ADDQ       $64, SI
	SUBQ       $16, CX
	JNZ        loop
	VZEROUPPER
	RET
