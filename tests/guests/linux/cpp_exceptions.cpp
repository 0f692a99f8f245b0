// Exceptions unwind on several threads at once, and cross from one to another in a future.
#include <cstdio>
#include <future>
#include <stdexcept>
#include <string>
#include <vector>

struct Counter {
    int &unwound;
    ~Counter() { unwound++; }
};

[[gnu::noinline]] static void descend(int depth, int &unwound)
{
    Counter counter{ unwound };
    if (depth > 0) descend(depth - 1, unwound);
    else if (depth == 0) throw std::out_of_range("bottom");
}

int main()
{
    std::vector<std::future<void>> results;
    for (int depth = 1; depth <= 2; depth++)
        results.push_back(std::async(std::launch::async, [depth] {
            int unwound = 0;
            try {
                descend(depth, unwound);
            } catch (const std::logic_error &error) {
                throw std::runtime_error(error.what() + (" after " + std::to_string(unwound) + " frames"));
            }
        }));
    for (auto &result : results) {
        try {
            result.get();
            return 1;
        } catch (const std::runtime_error &error) {
            std::printf("caught: %s\n", error.what());
        }
    }
}
