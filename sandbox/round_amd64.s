//go:build !cgo

#include "go_asm.h"
#include "textflag.h"

// The kernel enters here with the handler's arguments in DI, SI and DX, and
// restores every register afterwards.
TEXT handler<>(SB), NOSPLIT|NOFRAME, $0
	MOVQ DI, R12
	MOVQ SI, R13
	MOVQ DX, R14
	MOVQ ·round+roundState_calls(SB), BX
	MOVQ ·round+(roundState_calls+8)(SB), R9 // calls left; none takes a sixth argument
	XORQ R10, R10
	XORQ R8, R8

next:
	TESTQ   R9, R9
	JZ      done
	MOVQ    call_number(BX), AX
	MOVQ    call_args(BX), DI
	MOVQ    (call_args+8)(BX), SI
	MOVQ    (call_args+16)(BX), DX
	SYSCALL
	NEGQ    AX
	JG      failed
	ADDQ    $call__size, BX
	DECQ    R9
	JMP     next

failed:
	SHLQ $16, R9
	ORQ  R9, AX
	MOVQ AX, ·round+roundState_failure(SB)

done:
	LOCK
	INCQ ·round+roundState_visited(SB)
	MOVQ R12, DI
	MOVQ R13, SI
	MOVQ R14, DX
	MOVQ ·round+roundState_next(SB), AX
	JMP  AX

// func roundHandler() uintptr
TEXT ·roundHandler(SB), NOSPLIT, $0-8
	LEAQ handler<>(SB), AX
	MOVQ AX, ret+0(FP)
	RET
