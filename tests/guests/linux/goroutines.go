// Goroutines, channels, a mutex, timers and garbage collection.
package main

import (
	"fmt"
	"runtime"
	"sync"
	"time"
)

type tree struct{ left, right *tree }

func grow(depth int) *tree {
	if depth == 0 {
		return nil
	}
	return &tree{grow(depth - 1), grow(depth - 1)}
}

func (t *tree) size() int {
	if t == nil {
		return 0
	}
	return 1 + t.left.size() + t.right.size()
}

func main() {
	trees := make(chan *tree, 2)
	var workers sync.WaitGroup
	var mutex sync.Mutex
	sizes := map[int]int{}
	for i := 0; i < 4; i++ {
		workers.Add(1)
		go func() {
			defer workers.Done()
			for t := range trees {
				size := t.size()
				mutex.Lock()
				sizes[size]++
				mutex.Unlock()
			}
		}()
	}

	// The collector runs while trees are being built and sent.
	collected := make(chan struct{})
	go func() {
		runtime.GC()
		close(collected)
	}()
	kept := grow(7)
	for i := 0; i < 40; i++ {
		trees <- grow(3 + i%4)
	}
	close(trees)
	workers.Wait()
	<-collected
	runtime.GC()
	fmt.Println("sizes:", sizes)
	fmt.Println("kept:", kept.size())

	select {
	case <-make(chan int):
	case <-time.After(2 * time.Millisecond):
		fmt.Println("timed out")
	}

	// A nil dereference reaches Go as SIGSEGV.
	defer func() { fmt.Println("recovered:", recover()) }()
	fmt.Println(grow(0).left)
}
