// Correct use of std::counting_semaphore. With GCC 12's headers a thread can sleep through a release.
#include <semaphore>
#include <thread>
#include <vector>

int main()
{
    std::counting_semaphore<> slots{ 2 };
    std::vector<std::jthread> threads;
    for (int thread = 0; thread < 4; thread++)
        threads.emplace_back([&] {
            for (int i = 0; i < 100; i++) {
                slots.acquire();
                slots.release();
            }
        });
}
