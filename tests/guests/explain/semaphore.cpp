// Correct use of std::binary_semaphore. GCC 12's headers can lose a wake-up.
#include <semaphore>
#include <thread>

int main()
{
    std::binary_semaphore ping{ 0 }, pong{ 0 };
    std::thread other([&] {
        for (int i = 0; i < 200; i++) {
            ping.acquire();
            pong.release();
        }
    });
    for (int i = 0; i < 200; i++) {
        ping.release();
        pong.acquire();
    }
    other.join();
}
