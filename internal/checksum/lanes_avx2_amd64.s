// MD4 and MD5 of 8 messages at once.

#define A Y0
#define B Y1
#define C Y2
#define D Y3
#define A0 Y4
#define B0 Y5
#define C0 Y6
#define D0 Y7
#define T0 Y8
#define T1 Y9
#define T2 Y10
#define T3 Y11
#define T4 Y12
#define T5 Y13
#define KG Y14
#define KH Y15
#define ONES Y14
#define WIDTH 32
#define MOVE VMOVDQU

// ROW loads 16 bytes each of the lanes i and i+4.
#define ROW(i, k, low, all) \
	MOVQ (i*8)(DX), AX; \
	VMOVDQU (k*4)(SI)(AX*1), low; \
	MOVQ (i*8+32)(DX), AX; \
	VINSERTI128 $1, (k*4)(SI)(AX*1), all, all

#include "lanes_amd64.h"

// The functions of the rounds leave their result in T0.
#define CHOOSE(x, y, z) VPXOR y, z, T0; VPAND x, T0, T0; VPXOR z, T0, T0
#define MAJORITY(x, y, z) VPOR y, z, T0; VPAND y, z, T1; VPAND x, T0, T0; VPOR T1, T0, T0
#define PARITY(x, y, z) VPXOR y, z, T0; VPXOR x, T0, T0
#define ORNOT(x, y, z) VPXOR ONES, z, T0; VPOR x, T0, T0; VPXOR y, T0, T0

#define STEP(a, k, s) \
	VPADDD MSG(k), a, a; \
	VPADDD T0, a, a; \
	VPSLLD $s, a, T0; \
	VPSRLD $(32-s), a, a; \
	VPOR T0, a, a

#define MD4F(a, b, c, d, k, s) CHOOSE(b, c, d); STEP(a, k, s)
#define MD4G(a, b, c, d, k, s) VPADDD KG, a, a; MAJORITY(b, c, d); STEP(a, k, s)
#define MD4H(a, b, c, d, k, s) VPADDD KH, a, a; PARITY(b, c, d); STEP(a, k, s)

#define MD5(a, b, k, s, i) \
	VPBROADCASTD (i*4)(R9), T1; \
	VPADDD T1, a, a; \
	STEP(a, k, s); \
	VPADDD b, a, a

#define MD5F(a, b, c, d, k, s, i) CHOOSE(b, c, d); MD5(a, b, k, s, i)
#define MD5G(a, b, c, d, k, s, i) CHOOSE(d, b, c); MD5(a, b, k, s, i)
#define MD5H(a, b, c, d, k, s, i) PARITY(b, c, d); MD5(a, b, k, s, i)
#define MD5I(a, b, c, d, k, s, i) ORNOT(b, c, d); MD5(a, b, k, s, i)

// func md4AVX2(state *laneState, base *byte, offsets *[16]int, blocks int)
TEXT ·md4AVX2(SB), 0, $576-32
	ENTER
	VPBROADCASTD ·md4Constants+0(SB), KG
	VPBROADCASTD ·md4Constants+4(SB), KH

loop:
	BEGIN
#include "md4_steps.h"
	FINISH
	JNZ loop
	LEAVE
	RET

// func md5AVX2(state *laneState, base *byte, offsets *[16]int, blocks int)
TEXT ·md5AVX2(SB), 0, $576-32
	ENTER
	LEAQ ·md5Constants(SB), R9
	VPCMPEQD ONES, ONES, ONES

loop:
	BEGIN
#include "md5_steps.h"
	FINISH
	JNZ loop
	LEAVE
	RET
