struct sandbox_call {
	long number;
	long args[3];
};

struct sandbox_failure {
	int call;  /* index of the call that failed, or -1 if none was made */
	int error; /* an errno value; 0 means success */
};

/* Makes the calls, in order, on every thread listed in task_dir. */
struct sandbox_failure sandbox_run_on_all_threads(int task_dir, const struct sandbox_call *calls, int count);
