package suite

import (
	"os"
	"runtime"
	"sync"
	"testing"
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
