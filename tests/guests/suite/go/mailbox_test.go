package suite

import (
	"os"
	"runtime"
	"sync"
	"testing"
	"time"
)

func TestAlone(t *testing.T) {}

func TestCounter(t *testing.T) {
	var mutex sync.Mutex
	var group sync.WaitGroup
	count, isBroken := 0, os.Getenv("BROKEN") != ""
	for worker := 0; worker < 2; worker++ {
		group.Add(1)
		go func() {
			defer group.Done()
			if !isBroken {
				mutex.Lock()
				defer mutex.Unlock()
			}
			seen := count
			runtime.Gosched()
			count = seen + 1
		}()
	}
	group.Wait()
	if count != 2 {
		t.Fatal("stale_letter")
	}
}

func TestSubtests(t *testing.T) {
	t.Run("first", func(*testing.T) { time.Sleep(time.Millisecond) })
	t.Run("second", func(*testing.T) { runtime.GC() })
}

func TestParallel(t *testing.T) {
	t.Run("first", (*testing.T).Parallel)
	t.Run("second", (*testing.T).Parallel)
}

func TestTimer(t *testing.T) {
	done := make(chan bool)
	time.AfterFunc(time.Millisecond, func() { close(done) })
	<-done
}
