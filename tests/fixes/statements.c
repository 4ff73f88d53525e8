// Accesses in every kind of statement, in a file that is indented with tabs and has its own lock wrappers.
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
static size_t n;
static void enter(void) { pthread_mutex_lock(&m); }
static void leave(void) { pthread_mutex_unlock(&m); }

static void *guarded(void *arg) {
	enter();
	n = 5;
	leave();
	return arg;
}

static void declaration(void) {
	int first = n, other = 2; /* both */
	printf("%d", first + other);
}

static void arms(int k) {
	if (k)
		n = 2;
	else if (n > 3) puts("big");
}

static void blocking(void) {
	n = getchar();
	puts("");
	printf("%zu", n);
}

static void loops(int k) {
	for (size_t i = 0; i < n; i++)
		puts("round");
	while (n) {
		if (k) continue;
	}
	while (!n);
	while (k++ && n);
}

static void last_test(void) {
	do {
		puts("again");
	} while (n < 4);
}

static void bounded(int *sum) {
	for (size_t i = 0; i < n; i++) *sum += n;
}

static void rounds(void) {
	while (n > 0) n--;
}

static const char *jumps(int k) {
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
out:
	return n ? "a" : "b";
}

static int cases(void) {
	switch (n) {
	case 1: break;
	default: return n++;
	}
	return 0;
}

static void update(int k) {
	size_t seen = n;
	seen += k;
	n = seen;
}

int main(void) {
	pthread_t t;
	int k = getchar();
	pthread_create(&t, 0, guarded, 0);
	declaration(), arms(k), blocking(), loops(k), last_test(), bounded(&k), rounds(), jumps(k), cases(), update(k);
}
