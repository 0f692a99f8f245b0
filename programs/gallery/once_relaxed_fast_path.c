// One-time initialisation whose fast path checks the state with a relaxed load. RVWMO lets the data
// be read before the state (R->R), so a caller that skips the slow path can find it blank.
#include "../threads.h"
#include <stdatomic.h>

enum { THREADS = 3, GLYPHS = 600 };
enum { BLANK, RUNNING, DONE };
static struct glyph { atomic_int state; long width, height; } glyphs[GLYPHS];

static void initialise(struct glyph *glyph, int code)
{
    int state = BLANK;
    if (atomic_compare_exchange_strong(&glyph->state, &state, RUNNING)) {
        glyph->width = code + 1;
        glyph->height = 2 * (code + 1);
        atomic_store_explicit(&glyph->state, DONE, memory_order_release);
    }
    for (unsigned s = 1; atomic_load_explicit(&glyph->state, memory_order_acquire) != DONE; s++) relax(s);
}

static long area(int code)
{
    struct glyph *glyph = &glyphs[code];
#ifdef FIXED
    if (atomic_load_explicit(&glyph->state, memory_order_acquire) != DONE) initialise(glyph, code);
#else
    if (atomic_load_explicit(&glyph->state, memory_order_relaxed) != DONE) initialise(glyph, code); // BUG
#endif
    return glyph->width * glyph->height;
}

static void worker(int me)
{
    for (int code = 0; code < GLYPHS; code++) {
        long found = area(code);
        if (found != 2L * (code + 1) * (code + 1)) FAIL("thread %d found glyph %d with area %ld", me, code, found);
    }
}

int main(void) { run_threads(worker, THREADS); }
