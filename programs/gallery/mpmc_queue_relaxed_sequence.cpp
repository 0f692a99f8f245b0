// Vyukov's bounded MPMC queue, whose consumers read a cell's sequence number with a relaxed load.
// RVWMO lets the value be read first (R->R), so a consumer returns the one from the lap before.
#include "../threads.h"
#include <array>
#include <atomic>
#include <optional>

template <typename T, size_t CELLS> class Queue {
public:
    Queue()
    {
        for (size_t i = 0; i < CELLS; i++) cells[i].sequence.store(i, std::memory_order_relaxed);
    }

    bool try_push(T value)
    {
        size_t position = pushed.load(std::memory_order_relaxed);
        Cell &cell = cells[position % CELLS];
        if (cell.sequence.load(std::memory_order_acquire) != position || !claim(pushed, position)) return false;
        cell.value = value;
        cell.sequence.store(position + 1, std::memory_order_release);
        return true;
    }

    std::optional<T> try_pop()
    {
        size_t position = popped.load(std::memory_order_relaxed);
        Cell &cell = cells[position % CELLS];
#ifdef FIXED
        size_t sequence = cell.sequence.load(std::memory_order_acquire);
#else
        size_t sequence = cell.sequence.load(std::memory_order_relaxed); // BUG
#endif
        if (sequence != position + 1 || !claim(popped, position)) return std::nullopt;
        T value = cell.value;
        cell.sequence.store(position + CELLS, std::memory_order_release);
        return value;
    }

private:
    struct Cell {
        std::atomic<size_t> sequence;
        T value;
    };

    static bool claim(std::atomic<size_t> &count, size_t position)
    {
        return count.compare_exchange_strong(position, position + 1, std::memory_order_relaxed);
    }

    std::array<Cell, CELLS> cells;
    std::atomic<size_t> pushed{ 0 }, popped{ 0 };
};

constexpr int PAIRS = 2, VALUES = 300;
static Queue<int, 8> queue;
static unsigned char received[PAIRS][PAIRS * VALUES];

static void produce(int me)
{
    for (int i = 0; i < VALUES; i++)
        for (unsigned s = 1; !queue.try_push(me * VALUES + i); s++) relax(s);
}

static void consume(int me)
{
    for (int i = 0; i < VALUES; i++) {
        std::optional<int> value;
        for (unsigned s = 1; !(value = queue.try_pop()); s++) relax(s);
        received[me][*value]++;
    }
}

int main()
{
    run_threads([](int me) { me < PAIRS ? produce(me) : consume(me - PAIRS); }, 2 * PAIRS);
    for (int value = 0; value < PAIRS * VALUES; value++) {
        int times = 0;
        for (const auto &counts : received) times += counts[value];
        if (times != 1) FAIL("value %d arrived %d times", value, times);
    }
}
