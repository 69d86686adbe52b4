//go:build cgo

/*
 * Every other thread is signalled and parks in the handler. Once the kernel's
 * thread count shows that all are parked, none can start another, and each
 * makes the calls. A parked thread may hold any lock, so this file uses none.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "threads_cgo.h"

/* The Go runtime keeps this signal unblocked on all of its threads. */
#define SUMMONS SIGSYS

/* These are the kernel's, whose headers a system with musl may lack. */
enum { FUTEX_WAIT_PRIVATE = 128, FUTEX_WAKE_PRIVATE = 129 };

enum { ROUNDS = 500, ROUND_SHIFT = 20, PARKED_MASK = (1 << ROUND_SHIFT) - 1 };

static atomic_int arrivals;   /* the round, shifted, plus the threads parked in it */
static atomic_int ended;      /* rounds below this are over */
static atomic_int full_round; /* the round in which all threads were parked */
static atomic_int finished;   /* threads that have made the calls */
static atomic_long failure;   /* call << 16 | errno */
static const struct sandbox_call *script;
static int script_len;

static void wait_while(atomic_int *word, int value, const struct timespec *limit)
{
	syscall(SYS_futex, word, FUTEX_WAIT_PRIVATE, value, limit, NULL, 0);
}

static void wake(atomic_int *word)
{
	syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
}

static void run_script(void)
{
	for (int i = 0; i < script_len; i++) {
		const long *a = script[i].args;
		if (syscall(script[i].number, a[0], a[1], a[2], 0L, 0L, 0L) == -1) {
			failure = (long)i << 16 | errno;
			return;
		}
	}
}

static void park(int sig)
{
	(void)sig;
	int saved = errno;
	int round = arrivals++ >> ROUND_SHIFT;
	wake(&arrivals);
	for (int seen; (seen = ended) <= round;)
		wait_while(&ended, seen, NULL);
	if (full_round == round) {
		run_script();
		finished++;
		wake(&finished);
	}
	errno = saved;
}

static void summon_others(int task_dir)
{
	struct entry {
		long long inode, offset;
		unsigned short size;
		unsigned char type;
		char name[];
	};
	_Alignas(struct entry) char buf[4096];
	long self = syscall(SYS_gettid), n;

	lseek(task_dir, 0, SEEK_SET);
	while ((n = syscall(SYS_getdents64, task_dir, buf, sizeof buf)) > 0) {
		for (long at = 0; at < n; at += ((struct entry *)(buf + at))->size) {
			long tid = atol(((struct entry *)(buf + at))->name);
			if (tid > 0 && tid != self)
				syscall(SYS_tgkill, (long)getpid(), tid, (long)SUMMONS);
		}
	}
}

/* Returns the number of other threads once all are parked, or -1 after patience idle pauses. */
static int gather(int task_dir, int patience)
{
	const struct timespec pause = {.tv_nsec = 100000};

	for (int waits = 0, summon = 1; waits < patience;) {
		if (summon)
			summon_others(task_dir);
		int seen = arrivals, parked = seen & PARKED_MASK;
		struct stat st; /* the directory has a link per thread, and two more */
		if (fstat(task_dir, &st) == 0 && (long)st.st_nlink - 3 == parked)
			return parked;
		wait_while(&arrivals, seen, &pause);
		summon = arrivals == seen;
		waits += summon;
	}
	return -1;
}

static void end_rounds_below(int round)
{
	ended = round;
	wake(&ended);
}

struct sandbox_failure sandbox_run_on_all_threads(int task_dir, const struct sandbox_call *calls, int count)
{
	struct sigaction old, ignore = {.sa_handler = SIG_IGN};
	struct sigaction handler = {.sa_handler = park, .sa_flags = SA_ONSTACK | SA_RESTART};
	int others = -1;

	script = calls;
	script_len = count;
	arrivals = ended = finished = 0;
	failure = 0;
	full_round = -1;
	sigfillset(&handler.sa_mask);
	if (sigaction(SUMMONS, &handler, &old) == -1)
		return (struct sandbox_failure){-1, errno};

	/*
	 * A thread that is starting or ending blocks signals, and may be waiting for
	 * a lock that a parked one holds. So a round that stalls lets everyone go.
	 */
	for (int round = 0; round < ROUNDS; round++) {
		if ((others = gather(task_dir, 10 + round)) >= 0) {
			full_round = round;
			break;
		}
		/* A summons left pending would park its thread again before it moved. */
		sigaction(SUMMONS, &ignore, NULL);
		sigaction(SUMMONS, &handler, NULL);
		arrivals = (round + 1) << ROUND_SHIFT;
		end_rounds_below(round + 1);
		nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL);
	}

	sigaction(SUMMONS, &ignore, NULL); /* discards summonses still pending */
	sigaction(SUMMONS, &old, NULL);
	end_rounds_below(INT_MAX);
	if (others < 0)
		return (struct sandbox_failure){-1, ETIMEDOUT};

	run_script();
	for (int seen; (seen = finished) < others;)
		wait_while(&finished, seen, NULL);
	return (struct sandbox_failure){(int)(failure >> 16), (int)(failure & 0xffff)};
}
