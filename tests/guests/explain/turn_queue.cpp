// Five producers and five consumers on four harts. Only the sum at the end shows a lost item.
#include "turn_queue.h"
#include <cstdio>
#include <thread>
#include <vector>

constexpr long THREADS = 5, ITEMS = 1000;

int main()
{
    static TurnQueue<long, 4> queue;
    std::atomic<long> sum{ 0 };
    std::vector<std::thread> threads;
    for (long first = 0; first < THREADS; first++) {
        threads.emplace_back([=] {
            for (long i = first; i < ITEMS; i += THREADS) queue.push(i);
        });
        threads.emplace_back([=, &sum] {
            long own = 0;
            for (long i = first; i < ITEMS; i += THREADS) own += queue.pop();
            sum += own;
        });
    }
    for (auto &thread : threads) thread.join();
    if (sum != ITEMS * (ITEMS - 1) / 2) return std::fprintf(stderr, "the sum is %ld\n", sum.load()), 1;
}
