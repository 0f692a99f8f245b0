#include "cases.h"
#include <gtest/gtest.h>
#include <mutex>
#include <unistd.h>

TEST(GuardDeathTest, Aborts) { EXPECT_DEATH(abort(), ""); }

TEST(Alone, Long) {
    volatile unsigned long sum = 0;
    for (unsigned long i = 0; i < 100000000; i++) sum = sum + i;
    EXPECT_NE(sum, 0);
}

TEST(Counter, ForAMinute) { EXPECT_TRUE(counts_for(std::chrono::seconds(60))); }
TEST(Mailbox, Relaxed) { EXPECT_EQ(stale_if_relaxed(), 0); }
TEST(Mailbox, Ordered) { EXPECT_EQ(stale_if_ordered(), 0); }
TEST(Mailbox, DISABLED_Never) { FAIL(); }

// The default filter of tests/harnesses.rs leaves these out.
TEST(Odd, NeedsAMissingCall) { EXPECT_EQ(syscall(9999), 0); }

TEST(Odd, Deadlocks) {
    std::mutex mutex;
    mutex.lock(), mutex.lock();
}

TEST(Odd, Endless) {
    for (;;) stale_if_ordered();
}

TEST(Odd, GoesOnAfterAFailure) {
    for (long round = 0;; round++) EXPECT_TRUE(stale_if_ordered() == 0 && round != 10);
}
