// A reference count that is dropped with a release, but whose last owner does not acquire. RVWMO lets
// the finaliser's loads run before the decrement (R->R), so it misses another owner's last write.
#include "../threads.h"
#include <array>
#include <atomic>
#include <numeric>

constexpr int OWNERS = 3, REQUESTS = 600;

class Request {
public:
    void answer(int owner, long part) { parts[owner] = part; }
    long result() const { return total; }

    void drop_reference()
    {
        if (references.fetch_sub(1, std::memory_order_release) != 1) return; // BUG
#ifdef FIXED
        std::atomic_thread_fence(std::memory_order_acquire);
#endif
        total = std::accumulate(parts.begin(), parts.end(), 0L);
    }

private:
    std::atomic<int> references{ OWNERS };
    std::array<long, OWNERS> parts{};
    long total = 0;
};

static std::array<Request, REQUESTS> requests;

static void own(int me)
{
    for (auto &request : requests) {
        request.answer(me, 1 << me);
        request.drop_reference();
    }
}

int main()
{
    run_threads(own, OWNERS);
    for (int i = 0; i < REQUESTS; i++)
        if (requests[i].result() != (1 << OWNERS) - 1) FAIL("request %d was finalised with parts %#lx", i, requests[i].result());
}
