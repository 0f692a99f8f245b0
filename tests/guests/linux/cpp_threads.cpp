// std::thread, mutexes, condition variables, futures, call_once and local statics.
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <future>
#include <mutex>
#include <numeric>
#include <optional>
#include <queue>
#include <thread>
#include <vector>

using namespace std::chrono_literals;

class Channel {
public:
    void send(std::optional<int> value)
    {
        std::lock_guard lock(mutex);
        values.push(value);
        arrived.notify_one();
    }

    std::optional<int> receive()
    {
        std::unique_lock lock(mutex);
        arrived.wait(lock, [this] { return !values.empty(); });
        auto value = values.front();
        values.pop();
        return value;
    }

private:
    std::mutex mutex;
    std::condition_variable arrived;
    std::queue<std::optional<int>> values;
};

static const std::vector<int> &weights()
{
    static const std::vector<int> table(8, 3);
    return table;
}

int main()
{
    Channel channel;
    std::once_flag once;
    int bonus = 0;
    std::vector<std::future<long>> sums;
    for (int i = 0; i < 3; i++)
        sums.push_back(std::async(std::launch::async, [&] {
            std::call_once(once, [&] { bonus += 1000; });
            long sum = bonus;
            while (auto value = channel.receive()) sum += *value * weights()[*value % 8];
            return sum;
        }));
    for (int value = 1; value <= 40; value++) channel.send(value);
    for (size_t i = 0; i < sums.size(); i++) channel.send(std::nullopt);
    long total = 0;
    for (auto &sum : sums) total += sum.get();
    std::printf("total %ld\n", total);

    std::promise<std::vector<int>> promise;
    std::shared_future numbers = promise.get_future().share();
    std::packaged_task<int()> task([numbers] { return std::accumulate(numbers.get().begin(), numbers.get().end(), 0); });
    auto result = task.get_future();
    std::thread worker(std::move(task));
    std::printf("timed out: %d\n", result.wait_for(2ms) == std::future_status::timeout);
    std::this_thread::sleep_for(1ms);
    promise.set_value({ 1, 2, 3, 4 });
    std::printf("result %d\n", result.get());
    worker.join();
}
