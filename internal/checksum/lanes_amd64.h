// The frame of a multi-lane MD4 or MD5 function. The including file defines the
// vector registers, their WIDTH in bytes, MOVE and ROW.
//
// DI state, SI data, DX offsets of the lanes, CX blocks left, R8 message words.

#define MSG(k) (k*WIDTH)(R8)

#define ENTER \
	MOVQ state+0(FP), DI; \
	MOVQ base+8(FP), SI; \
	MOVQ offsets+16(FP), DX; \
	MOVQ blocks+24(FP), CX; \
	LEAQ 63(SP), R8; \
	ANDQ $-64, R8; \
	MOVE 0(DI), A; \
	MOVE 64(DI), B; \
	MOVE 128(DI), C; \
	MOVE 192(DI), D

// WORDS transposes four message words of every lane, from word k on.
#define WORDS(k) \
	ROW(0, k, X8, T0); \
	ROW(1, k, X9, T1); \
	ROW(2, k, X10, T2); \
	ROW(3, k, X11, T3); \
	VPUNPCKLDQ T1, T0, T4; \
	VPUNPCKHDQ T1, T0, T5; \
	VPUNPCKLDQ T3, T2, T0; \
	VPUNPCKHDQ T3, T2, T1; \
	VPUNPCKLQDQ T0, T4, T2; \
	VPUNPCKHQDQ T0, T4, T3; \
	VPUNPCKLQDQ T1, T5, T0; \
	VPUNPCKHQDQ T1, T5, T1; \
	MOVE T2, MSG(k); \
	MOVE T3, MSG((k+1)); \
	MOVE T0, MSG((k+2)); \
	MOVE T1, MSG((k+3))

#define BEGIN \
	WORDS(0); \
	WORDS(4); \
	WORDS(8); \
	WORDS(12); \
	MOVE A, A0; \
	MOVE B, B0; \
	MOVE C, C0; \
	MOVE D, D0

#define FINISH \
	VPADDD A0, A, A; \
	VPADDD B0, B, B; \
	VPADDD C0, C, C; \
	VPADDD D0, D, D; \
	ADDQ $64, SI; \
	DECQ CX

#define LEAVE \
	MOVE A, 0(DI); \
	MOVE B, 64(DI); \
	MOVE C, 128(DI); \
	MOVE D, 192(DI); \
	VZEROUPPER
