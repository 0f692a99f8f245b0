// Only starts and joins two threads: what a run costs when it does nothing.
#include <pthread.h>

static void *nothing(void *argument) { return argument; }

int main(void)
{
    pthread_t first, second;
    return pthread_create(&first, NULL, nothing, NULL) || pthread_create(&second, NULL, nothing, NULL) ||
           pthread_join(first, NULL) || pthread_join(second, NULL);
}
