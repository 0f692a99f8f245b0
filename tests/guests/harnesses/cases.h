// What the tests of each harness do.
#include <atomic>
#include <chrono>
#include <thread>

// Passes a value from one thread to another, a few times over, and counts the stale ones.
inline int stale_letters(std::memory_order release, std::memory_order acquire) {
    enum { LETTERS = 20 };
    std::atomic<int> letters[LETTERS] = {}, ready{0};
    std::thread sender([&] {
        for (int i = 0; i < LETTERS; i++) {
            letters[i].store(1, std::memory_order_relaxed);
            ready.store(i + 1, release);
        }
    });
    int stale = 0;
    for (int i = 0; i < LETTERS; i++) {
        while (ready.load(acquire) <= i) {}
        stale += !letters[i].load(std::memory_order_relaxed);
    }
    sender.join();
    return stale;
}

inline int stale_if_relaxed() { return stale_letters(std::memory_order_relaxed, std::memory_order_relaxed); }
inline int stale_if_ordered() { return stale_letters(std::memory_order_release, std::memory_order_acquire); }

// Two threads count for that long. Tells whether no count was lost.
inline bool counts_for(std::chrono::seconds time) {
    std::atomic<bool> stop{false};
    std::atomic<long> total{0};
    long own[2] = {};
    auto count = [&](long *mine) {
        while (!stop.load(std::memory_order_relaxed)) total.fetch_add(1, std::memory_order_relaxed), ++*mine;
    };
    std::thread first(count, &own[0]), second(count, &own[1]);
    std::this_thread::sleep_for(time);
    stop = true;
    first.join(), second.join();
    return total == own[0] + own[1];
}
