// A bounded queue for many producers and consumers, with a turn counter in each slot.
#include <atomic>
#include <cstddef>
#include <thread>

template <typename T, std::size_t Size> class TurnQueue {
public:
    void push(T value)
    {
        auto ticket = head.fetch_add(1);
        auto &slot = slots[ticket % Size];
        while (slot.turn.load(std::memory_order_acquire) != ticket / Size * 2) std::this_thread::yield();
        slot.value = value;
        slot.turn.store(ticket / Size * 2 + 1, std::memory_order_release);
    }

    T pop()
    {
        auto ticket = tail.fetch_add(1);
        auto &slot = slots[ticket % Size];
        while (slot.turn.load(std::memory_order_acquire) != ticket / Size * 2 + 1) std::this_thread::yield();
        T value = slot.value;
        slot.turn.store(ticket / Size * 2 + 2, std::memory_order_relaxed); // BUG
        return value;
    }

private:
    struct Slot {
        alignas(64) std::atomic<std::size_t> turn{ 0 };
        T value{};
    };
    Slot slots[Size];
    alignas(64) std::atomic<std::size_t> head{ 0 };
    alignas(64) std::atomic<std::size_t> tail{ 0 };
};
