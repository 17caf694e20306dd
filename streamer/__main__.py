from streamer._cli import main

main()
