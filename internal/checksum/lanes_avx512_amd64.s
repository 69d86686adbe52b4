// MD4 and MD5 of 16 messages at once.

#define A Z0
#define B Z1
#define C Z2
#define D Z3
#define A0 Z4
#define B0 Z5
#define C0 Z6
#define D0 Z7
#define T0 Z8
#define T1 Z9
#define T2 Z10
#define T3 Z11
#define T4 Z12
#define T5 Z13
#define KG Z14
#define KH Z15
#define WIDTH 64
#define MOVE VMOVDQU32

// ROW loads 16 bytes each of the lanes i, i+4, i+8 and i+12.
#define ROW(i, k, low, all) \
	MOVQ (i*8)(DX), AX; \
	VMOVDQU (k*4)(SI)(AX*1), low; \
	MOVQ (i*8+32)(DX), AX; \
	VINSERTI32X4 $1, (k*4)(SI)(AX*1), all, all; \
	MOVQ (i*8+64)(DX), AX; \
	VINSERTI32X4 $2, (k*4)(SI)(AX*1), all, all; \
	MOVQ (i*8+96)(DX), AX; \
	VINSERTI32X4 $3, (k*4)(SI)(AX*1), all, all

#include "lanes_amd64.h"

// STEP takes the round's function as a truth table of d, b and c.
#define STEP(table, a, b, c, d, k, s) \
	VPADDD MSG(k), a, a; \
	VMOVDQA32 d, T0; \
	VPTERNLOGD $table, c, b, T0; \
	VPADDD T0, a, a; \
	VPROLD $s, a, a

#define MD4F(a, b, c, d, k, s) STEP(0xb8, a, b, c, d, k, s)
#define MD4G(a, b, c, d, k, s) VPADDD KG, a, a; STEP(0xe8, a, b, c, d, k, s)
#define MD4H(a, b, c, d, k, s) VPADDD KH, a, a; STEP(0x96, a, b, c, d, k, s)

#define MD5(table, a, b, c, d, k, s, i) \
	VPADDD.BCST (i*4)(R9), a, a; \
	STEP(table, a, b, c, d, k, s); \
	VPADDD b, a, a

#define MD5F(a, b, c, d, k, s, i) MD5(0xb8, a, b, c, d, k, s, i)
#define MD5G(a, b, c, d, k, s, i) MD5(0xca, a, b, c, d, k, s, i)
#define MD5H(a, b, c, d, k, s, i) MD5(0x96, a, b, c, d, k, s, i)
#define MD5I(a, b, c, d, k, s, i) MD5(0x65, a, b, c, d, k, s, i)

// func md4AVX512(state *laneState, base *byte, offsets *[16]int, blocks int)
TEXT ·md4AVX512(SB), 0, $1088-32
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

// func md5AVX512(state *laneState, base *byte, offsets *[16]int, blocks int)
TEXT ·md5AVX512(SB), 0, $1088-32
	ENTER
	LEAQ ·md5Constants(SB), R9

loop:
	BEGIN
#include "md5_steps.h"
	FINISH
	JNZ loop
	LEAVE
	RET
