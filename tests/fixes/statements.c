// Accesses in every kind of statement, in a file that is indented with tabs and has its own lock wrappers.
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
static int n;
static void enter(void) { pthread_mutex_lock(&m); }
static void leave(void) { pthread_mutex_unlock(&m); }

static void *guarded(void *arg) {
	enter();
	n = 5;
	leave();
	return arg;
}

static const char *shapes(int k) {
	int first = n, other = 2; /* both */
	puts("");
	if (k)
		n = 2;
	else if (n > 3) puts("big");
	for (int i = n; i < n; i += n)
		puts("round");
	while (n) {
		if (k) continue;
	}
	do {
		puts("again");
	} while (n < 4);
	for (;;) {
		if (n == 0) {
			if (k == 1) break;
			if (k == 2)
				continue;
			if (k == 3) goto out;
			if (k == 4) return "four";
			n = 1;
		}
		puts("");
	}
	while (n > 0) n--;
	switch (n) {
	case 1: puts("one"); break;
	default: return n ? "some" : "none";
	}
	puts("");
	int seen = n;
	seen += first + other;
	n = seen;
out:
	return n ? "a" : "b";
}

int main(void) {
	pthread_t t;
	pthread_create(&t, 0, guarded, 0);
	puts(shapes(getchar()));
}
