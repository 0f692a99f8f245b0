// Whichever thread drops the last shared_ptr runs the destructor, and sees every owner's writes.
#include <array>
#include <atomic>
#include <cstdio>
#include <memory>
#include <thread>
#include <vector>

constexpr int THREADS = 3, OBJECTS = 30;
static std::atomic<long> destroyed, marks;

struct Object {
    std::array<long, THREADS> mark{};

    ~Object()
    {
        destroyed++;
        for (long value : mark) marks += value;
    }
};

int main()
{
    std::vector<std::shared_ptr<Object>> objects;
    for (int i = 0; i < OBJECTS; i++) objects.push_back(std::make_shared<Object>());
    std::weak_ptr<Object> watcher = objects.back();

    std::vector<std::thread> threads;
    for (int me = 0; me < THREADS; me++)
        threads.emplace_back([me, owned = objects, watcher]() mutable {
            for (auto &object : owned) {
                auto last = watcher.lock();
                object->mark[me] = last ? me + 1 : -1000;
                object.reset();
            }
        });
    objects.clear();
    for (auto &thread : threads) thread.join();

    std::printf("destroyed %ld, marks %ld, expired %d\n", destroyed.load(), marks.load(), watcher.expired());
    return marks != OBJECTS * THREADS * (THREADS + 1) / 2;
}
